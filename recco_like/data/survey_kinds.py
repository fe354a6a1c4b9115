"""The kinds of galaxy survey. Other modules ask for a property, and never test a survey's name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SurveyKind:
    """What the value of the experiment's key `survey` implies.

    Attributes:
        name: The value of the key.
        sorts_by_redshift: Each galaxy goes into the bin that holds its observed redshift.
        photometric: Those redshifts have photometric errors.
        separate_samples: The samples come ready made, and each has a dN/dz of its own.
        one_galaxy_map: All the galaxies form one map, which the estimators of every bin share.
        thin_bins: The bins resolve the velocity along the line of sight. They are then costly, and
            hold radial modes that are not linear.
    """

    name: str
    sorts_by_redshift: bool = False
    photometric: bool = False
    separate_samples: bool = False
    one_galaxy_map: bool = False
    thin_bins: bool = False


PHOTOZ = SurveyKind("photoz", sorts_by_redshift=True, photometric=True)
SPECTROSCOPIC = SurveyKind("spectroscopic", sorts_by_redshift=True, thin_bins=True)
SINGLE = SurveyKind("single", one_galaxy_map=True)
TOMOGRAPHIC = SurveyKind("tomographic", separate_samples=True)

SURVEY_KINDS = {kind.name: kind for kind in (PHOTOZ, SPECTROSCOPIC, SINGLE, TOMOGRAPHIC)}
