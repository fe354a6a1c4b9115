"""Independent calculations of the relativistic counts, for the tests and the benchmarks."""

import camb
import numpy as np
from camb.sources import SplinedSourceWindow
from helpers import BruteForce

#: Of the magnification, for the three samples of `camb_counts`.
SLOPES = np.array([0.1, 0.9, 0.1])


def camb_counts(model, evolve):
    """(L = 2..30, sample) with every term, in linear theory and without Limber."""
    cosmology, fiducial = model.experiment.cosmology, model.engine.fiducial
    settings = camb.set_params(**cosmology, lmax=80, Want_CMB=False, Want_CMB_lensing=False)
    settings.NonLinear, settings.Accuracy.lSampleBoost = camb.model.NonLinear_none, 50
    settings.DoLensing, settings.max_l, settings.max_eta_k = False, 40, 2500
    settings.SourceTerms.limber_windows, settings.SourceTerms.counts_evolve = False, evolve
    for name in ("redshift", "lensing", "velocity", "radial", "timedelay", "ISW", "potential"):
        setattr(settings.SourceTerms, f"counts_{name}", True)
    z = np.linspace(0, 3, 600)
    shapes = fiducial.sky.samples.windows / np.diff(fiducial.grid.cell_edges)
    settings.SourceWindows = [
        SplinedSourceWindow(z=z, W=np.interp(z, fiducial.grid.z, n), bias=1.5, dlog10Ndm=slope)
        for n, slope in zip(shapes, SLOPES, strict=True)
    ]
    spectra = camb.get_results(settings).get_source_cls_dict(raw_cl=True)
    return np.transpose([spectra[f"W{a}xW{a}"][2:31] for a in (1, 2, 3)])


class BruteCounts(BruteForce):
    """The counts of a model of ΛCDM, by integrals from us to each galaxy."""

    def __init__(self, model):
        self.experiment, self.prediction = model.experiment, model.predict(1)
        super().__init__(self.experiment.cosmology, self.prediction.chi, k_max=0.3)
        fields = model.engine.fiducial.sky.fields
        self.windows = fields.samples.windows
        self.bias = fields.limber.linear_bias(model.engine.fiducial.sky.galaxies.source).T

    def transfers(self, L):
        """(map, k) of the estimators, of the usual counts, and of their relativistic terms."""
        chi, z, k, f = self.chi[:, None], self.z[:, None], self.k, self.rate
        dchi, b_e = np.diff(self.edges)[:, None], self.experiment.evolution_bias
        hubble = self.results.h_of_z(self.z)[:, None] / (1 + z)
        matter = 1.5 * self.results.Params.omegam * self.results.h_of_z(0) ** 2 * (1 + z)
        change = matter / hubble**2 - 1  # dln(aH) / dln(1 + z)
        x, value = chi * k, self.bessel(L, self.chi)
        slope = self.bessel(L - 1, self.chi) - (L + 1) / x * value
        density = self.density * value
        potential = -matter * density / k**2

        def to_galaxy(integrand):
            return np.cumsum(integrand * dchi, axis=0) - integrand * dchi / 2

        delay, decay = to_galaxy(2 * potential), to_galaxy(2 * hubble * (f - 1) * potential)
        kappa = -L * (L + 1) * (to_galaxy(potential / chi) - delay / 2 / chi)
        curvature = (L * (L + 1) / x**2 - 1) * value - 2 * slope / x
        usual = self.windows @ (self.bias * density - f * self.density * curvature)
        shift = potential + decay - self.flow / k * slope

        def relativistic(s):
            A = (2 - 5 * s) / (hubble * chi) + 5 * s - b_e - change
            counts = A * shift + (2 - 5 * s) / chi * delay + (5 * s - 2 + f) * potential
            return self.windows @ (counts + (3 - b_e) * f * (hubble / k) ** 2 * density)

        s = np.array(self.experiment.magnification_slope)[:, None]
        velocity = self.prediction.kernel @ getattr(self, f"{self.experiment.field}_velocity")(L)
        usual += (5 * s - 2) * (self.windows @ kappa)
        return velocity, usual, (1 - s) * relativistic(0) + s * relativistic(1)
