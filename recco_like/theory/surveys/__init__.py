"""Galaxy surveys: samples, their windows along the line of sight, and their shot noise."""

from recco_like.data import survey_kinds
from recco_like.theory.surveys.base import GalaxySurvey
from recco_like.theory.surveys.photoz import PhotoZSurvey
from recco_like.theory.surveys.spectroscopic import SpectroscopicSurvey
from recco_like.theory.surveys.tabulated import SingleSurvey, TomographicSurvey

#: The class for each value of the key `survey`.
SURVEYS: dict[str, type[GalaxySurvey]] = {
    survey_kinds.PHOTOZ.name: PhotoZSurvey,
    survey_kinds.SPECTROSCOPIC.name: SpectroscopicSurvey,
    survey_kinds.TOMOGRAPHIC.name: TomographicSurvey,
    survey_kinds.SINGLE.name: SingleSurvey,
}
