"""The model: parameters in, a Prediction out."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial

import numpy as np

from recco_like.config.experiment import Experiment
from recco_like.config.parameters import split_parameters
from recco_like.cosmology import camb_solver
from recco_like.cosmology.state import Cosmology
from recco_like.covariance.pipeline import (
    STEADY_LEAKS,
    Pipeline,
    Structure,
    calibration_power,
    check_multipoles,
    checked_terms,
)
from recco_like.covariance.prediction import Prediction
from recco_like.estimator.fiducial import Fiducial
from recco_like.numerics import Array, outer_products, serial_blas


class Model:
    """The covariance of reconstructed velocity maps, with weights frozen at the fiducial point.

    `noise_terms` selects among "n0", "fine", "cross", "cal", "lensing" and "other_velocity"; the
    default is all. `vary_noise` recomputes N0 from the halo model at every point. `accuracy`
    multiplies the density of every grid.
    """

    @serial_blas()
    def __init__(
        self,
        experiment: Experiment,
        *,
        noise_terms: Sequence[str] | None = None,
        vary_noise: bool = False,
        accuracy: float = 1.0,
    ) -> None:
        terms = checked_terms(noise_terms)
        # Loading it again checks an experiment that was made or copied without `load`.
        self.experiment = Experiment.load(experiment)
        self.fiducial = Fiducial(self.experiment, accuracy)
        self._pipeline = lru_cache(maxsize=4)(
            partial(Pipeline, self.fiducial, noise_terms=terms, vary_noise=vary_noise)
        )
        self._structure = lru_cache(maxsize=2)(self._new_structure)

    @serial_blas()
    def predict(self, L_max: int = 60, **parameters: float) -> Prediction:
        """The prediction for L = 1 to L_max. Parameters that are left out stay fiducial."""
        check_multipoles(1, L_max)
        return self.prediction(int(L_max), parameters)

    def spectrum(self, a: str, b: str) -> Array:
        """The fiducial C_ℓ between two fields, beyond Limber: (ℓ = 0..ell_max, map of a, map of b).

        The fields are "galaxies" (a map for each sample; in real space, without shot noise),
        "optical_depth", "moving_lens" and "transverse_velocity" (each bin), "tsz" and "cib" (each
        channel, in dT/T), "isw" and "lensing".
        """
        sky = self.fiducial.sky
        first, second = sky.field(a), sky.field(b)
        if a == b:
            second = first
        limber = sky.fields.spectrum(first, second)
        return sky.every_ell(limber + sky.fields.limber.correction(first, second))

    def _new_structure(self, cosmology: Cosmology, L_top: int) -> Structure:
        return self._pipeline(L_top).structure(cosmology)

    def prediction(self, L_top: int, parameters: Mapping[str, float]) -> Prediction:
        """`Model.predict` without the users' limit on L."""
        cosmological, values = split_parameters(self.experiment, parameters)
        fiducial, pipeline = self.fiducial, self._pipeline(L_top)
        structure = self._structure(camb_solver.solve(cosmological), L_top)
        response = pipeline.response(structure, values)
        cone, sky = structure.fields.cone, fiducial.sky
        kernel = pipeline.gain(values)[:, None] * response.kernel

        def spread(on_nodes: Array, velocities: float = 1) -> Array:
            return np.tensordot(pipeline.interpolation(velocities), on_nodes, 1)

        calibration = values["cal_variance"] * calibration_power(pipeline.L)[:, None, None]
        calibration *= "cal" in pipeline.noise_terms
        noise = pipeline.split(structure, kernel) | {
            "n0": pipeline.noise_on_nodes(values["noise_scale"] * response.n0),
            "cal": outer_products(pipeline.leak("calibration")),
            **{name: pipeline.leak(name) for name in STEADY_LEAKS},
        }

        def galaxies() -> tuple[Array, Array]:
            joint = self._pipeline(L_top, galaxies=True)
            galaxy, cross = joint.galaxy_blocks(joint.response(structure, values), values)
            leak = spread(pipeline.leak("calibration"), 0.5)[:, None, :]
            return spread(galaxy, 0) + calibration, spread(cross, 0.5) + calibration * leak

        bins = fiducial.grid.bins.T
        return Prediction(
            L=pipeline.L.copy(),
            z_edges=fiducial.grid.bin_edges.copy(),
            velocity=spread(structure.velocity.project(cone.top_hats)),
            response=np.tile(kernel @ bins, (L_top, 1, 1)),
            noise={
                name: spread(noise[name]) * (calibration if name == "cal" else 1)
                for name in pipeline.noise_terms
            },
            chi=cone.chi.copy(),
            kernel=kernel / cone.dchi,
            _fiducial_response=fiducial.kernel(sky.fields, sky.samples, sky.electron_A) @ bins,
            _make_galaxies=galaxies,
        )
