"""The likelihood of some data, as a Python object that needs no sampler."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from recco_like import log
from recco_like.errors import InputError
from recco_like.likelihood.choose import make_fit
from recco_like.likelihood.fit import Fit
from recco_like.likelihood.goodness import GoodnessOfFit, PValueOptions
from recco_like.numerics import Array, serial_blas
from recco_like.theory.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Likelihood:
    """The probability of some data under a model. `load_likelihood` makes one.

    Calling it gives ln L. It and its methods take the parameters of `Model.predict` as keywords,
    and those that are left out stay fiducial. What is fitted, and the constant in ln L, depend only
    on the data and the options, so the values of two models can be compared.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @serial_blas()
    def __call__(self, **parameters: float) -> float:
        """ln L at a point."""
        return self._fit.log_likelihood(self._fit.theory_at(parameters))

    @property
    def data(self) -> Array:
        """The numbers that are fitted.

        For maps and unbinned spectra they are the measured power of the `components`, with the
        shape (band, component, component). For band powers, stacks and P(k) they are the rows that
        the options keep, (row,). For the method "exact" they are the modes' amplitudes, (mode,).
        """
        return self._fit.data.copy()

    @property
    def components(self) -> Array | None:
        """(band, component, map) the weights of the combinations of maps that are fitted.

        The principal components of the velocity come first, from the highest signal-to-noise
        ratio down, each with unit noise. Any galaxy maps follow, whitened. Where `k_max` leaves a
        band fewer components, the others' rows are zero. The method "exact" has the same
        combinations at every L, so no axis of bands. Data other than maps give None.
        """
        components = self._fit.components
        return None if components is None else components.copy()

    @property
    def multipoles(self) -> Array | None:
        """The L of each band, or each row, of `data`. None if they are not grouped by L."""
        multipoles = self._fit.multipoles
        return None if multipoles is None else multipoles.copy()

    @serial_blas()
    def prediction(self, **parameters: float) -> Array:
        """The mean of `data` under the model, with the same shape."""
        return self._fit.prediction(self._fit.theory_at(parameters))

    @serial_blas()
    def residuals(self, **parameters: float) -> Array:
        """(residual,) which are Gaussians of unit variance if the model is right at this point."""
        return self._fit.residuals(self._fit.theory_at(parameters))

    @serial_blas()
    def goodness_of_fit(
        self, *, fitted: float = 0, simulations: int = 200, seed: int = 0, **parameters: float
    ) -> GoodnessOfFit:
        """The `chi2` of the `residuals`, its `dof` and its `p_value`.

        Args:
            fitted: The number of parameters that were fitted to these data to find this point.
            simulations: The number of skies that calibrate the p-value of maps on a cut sky.
            seed: Of those skies.
            **parameters: The point.
        """
        if not (isinstance(simulations, int) and simulations >= 20):
            raise InputError(f"simulations must be a whole number from 20 up, not {simulations!r}")
        if not fitted >= 0:
            raise InputError(f"fitted is a number of parameters, and cannot be {fitted}")
        calibration = PValueOptions(simulations=simulations, seed=seed, fitted=fitted)
        return self._fit.goodness_of_fit(self._fit.theory_at(parameters), calibration)

    @serial_blas()
    def plot(self, **parameters: float) -> "Figure":
        """The most telling of the data beside the model, with their residuals."""
        from recco_like.likelihood.drawing import draw_panels

        return draw_panels(self._fit.panels(self._fit.theory_at(parameters)), "model")

    def __str__(self) -> str:
        shape = " × ".join(map(str, self._fit.data.shape))
        return f"The likelihood of {self._fit.name}, with data of the shape {shape}"


@serial_blas()
@log.call()
def load_likelihood(model: Model, data: str | Path | Any, **options: Any) -> Likelihood:
    """The likelihood of some data, without Cobaya. Maps are fitted with the weights that made them.

    Args:
        model: The model of the data's experiment.
        data: A file of velocity maps or of spectra; what `reconstruct`, `make_mock` or
            `measure_band_powers` returns; "asimov"; a list with the stack of each sample; or a
            table of P(k).
        **options: Those of the Cobaya class that suits the data: `BandpowerLikelihood` for band
            powers, `MaskedLikelihood` if there is a mask or the maps cover part of the sky, or else
            `PCLikelihood`. Stacks take `beam`. A table takes those of `PowerSpectrumLikelihood`,
            which include its redshift `z`.
    """
    fit = make_fit(data, options)
    fit.use_model(model)
    return Likelihood(fit)
