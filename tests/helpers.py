"""Small set-ups and independent calculations that several test modules use."""

from functools import cache

import camb
import numpy as np
from cobaya import get_model
from scipy.special import spherical_jn

from recco_like import Experiment
from recco_like.numerics import diagonals, outer_products
from recco_like.theory.covariance.evaluation import Evaluation
from recco_like.theory.parts import nuisances

SMALL = {"base": "so_lsst", "n_bins": 3, "z_max": 1.5, "ell_max": 2000, "instrument": "cmb_s4"}


def error_over_diagonal(found, expected):
    """The largest difference between two covariances, in units of their diagonal."""
    return np.max(np.abs(found - expected) / outer_products(np.sqrt(diagonals(expected))))


@cache
def _pipeline(model, L_top, galaxies):
    pipeline = model.engine.pipeline(L_top, galaxies)
    return pipeline, pipeline.structure(pipeline.fiducial.cosmology)


def prepared(fit, model):
    """The fit's ln L as a function of nuisance parameters, without Cobaya."""
    pipeline, structure = _pipeline(model, fit.request.L_top, fit.request.galaxies)
    fit.prepare(pipeline)

    def evaluation(**changes):
        values = pipeline.fiducial.values | changes
        return Evaluation(pipeline, pipeline.response(structure, values), values)

    def log_likelihood(**changes):
        return fit.log_likelihood(evaluation(**changes))

    log_likelihood.evaluation = evaluation
    log_likelihood.terms = lambda **changes: evaluation(**changes).terms
    return log_likelihood


def cobaya_info(likelihood=None, free=("b_v",), experiment=SMALL, **theory):
    """An input at the fiducial point, with wide flat priors on the parameters in `free`."""
    loaded = Experiment.load(experiment)
    params = loaded.cosmology | {name: n.fiducial for name, n in nuisances(loaded).items()}
    params |= {name: {"prior": {"min": -1e3, "max": 1e3}} for name in free}
    ours = {"class": "recco_like.PCLikelihood", "data": "asimov", "L_max": 12} | (likelihood or {})
    return {
        "theory": {"camb": {}, "recco_like.VelocityTheory": {"experiment": experiment} | theory},
        "likelihood": {"fit": ours},
        "params": params,
        "debug": 30,
    }


def cobaya_model(*args, **kwargs):
    return get_model(cobaya_info(*args, **kwargs))


class BruteForce:
    """Line-of-sight integrals on plain dense grids, with CAMB's own interpolation of P(k, z)."""

    def __init__(self, parameters, chi, k_max=0.6):
        redshifts = np.expm1(np.linspace(np.log(8.2), 0, 50))
        settings = camb.set_params(**parameters, redshifts=redshifts, kmax=3, WantCls=False)
        self.results = camb.get_results(settings)
        power = self.results.get_matter_power_interpolator(
            False, "delta_nonu", "delta_nonu", hubble_units=False, k_hunit=False
        )
        self.chi, self.z = chi, self.results.redshift_at_comoving_radial_distance(chi)
        self.edges = np.zeros(chi.size + 1)
        for i, centre in enumerate(chi):
            self.edges[i + 1] = 2 * centre - self.edges[i]
        # Logarithmic at first, then linear, with no kink between.
        self.k = k = 2.5e-3 * np.logaddexp(0, np.arange(-7, k_max / 2.5e-3, 0.1))
        covered = np.maximum(k, power.kmin)
        self.density = np.sqrt(power.P(self.z, covered) * (k / covered) ** parameters["ns"])
        self.rate = -(1 + self.z[:, None]) / 2 * power(self.z, np.log(covered), dx=1)
        self.flow = self.density * self.rate * (self.results.h_of_z(self.z) / (1 + self.z))[:, None]

    def top_hats(self, z_edges):
        edges = self.results.comoving_radial_distance(z_edges)
        inside = (self.chi > edges[:-1, None]) & (self.chi < edges[1:, None])
        return inside / np.diff(edges)[:, None]

    def bessel(self, L, chi):
        x = np.arange(0, self.edges[-1] * self.k[-1] + 1, 0.02)
        return np.interp(chi[:, None] * self.k, x, spherical_jn(L, x))

    def radial_velocity(self, L):
        """(cell, k): v = ∂χ of the velocity potential, integrated over each cell."""
        return np.diff(self.bessel(L, self.edges), axis=0) * self.flow / self.k**2

    def transverse_velocity(self, L):
        return (
            self.bessel(L, self.chi)
            * (np.diff(self.edges) / self.chi)[:, None]
            * self.flow
            / self.k**2
        )

    def spectrum(self, a, b):
        return 2 / np.pi * (a * self.k**2 * np.gradient(self.k)) @ b.T
