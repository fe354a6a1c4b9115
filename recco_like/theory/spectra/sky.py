"""The spectra of the cleaned temperature map and of the galaxy maps."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from recco_like.constants import MICROKELVIN
from recco_like.data.filters import MapSpectra
from recco_like.errors import InputError, UnphysicalError, unknown_name
from recco_like.numerics import Array, diagonals, sandwich, transposed
from recco_like.theory.cosmology.camb_solver import PrimaryCMB
from recco_like.theory.halos.cib import CIB_MODELS, cib_spectrum
from recco_like.theory.projection.limber import ProjectedField
from recco_like.theory.spectra.fields import SkyFields, tsz_spectrum

#: The late-time kSZ and moving-lens effects are integrated to this redshift.
Z_LATE_TIME = 5.0


def ilc_weights(contamination: Array, nulled: Sequence[Array] = ()) -> Array:
    """The weights of least variance that keep the CMB (Remazeilles et al. 2011, arXiv:1006.5599):

        w = N⁻¹ A (Aᵀ N⁻¹ A)⁻¹ (1, 0, ...)ᵀ

    Args:
        contamination: (..., channel, channel) N, the power of all but the blackbody signal.
        nulled: Spectra (channel,) to remove. They follow a column of ones in A.

    Returns:
        (..., channel), with a sum of one.
    """
    # The channels' noises differ by many orders of magnitude. So N is scaled to a unit diagonal
    # and the columns of A to unit length, and both scalings are undone at the end.
    scale = 1 / np.sqrt(diagonals(contamination))[..., None]
    correlation = contamination * scale * transposed(scale)
    spectra = scale * np.column_stack([np.ones(scale.shape[-2]), *nulled])
    lengths = np.linalg.norm(spectra, axis=-2, keepdims=True)
    spectra = spectra / lengths
    solved = np.linalg.solve(correlation, spectra)
    weights = solved @ np.linalg.inv(transposed(spectra) @ solved)
    return (scale * weights / lengths)[..., 0]


class Sky:
    """The small-scale sky at one parameter point. Spectra run over ℓ = 0 to ell_max, in dT/T.

    A sky away from the fiducial point is given the `fiducial` one. It keeps that sky's ILC
    weights, since the cleaned map was made once, and its beyond-Limber corrections.
    """

    def __init__(
        self,
        fields: SkyFields,
        primary: PrimaryCMB,
        fiducial: "Sky | None" = None,
    ) -> None:
        self.fields = fields
        self.samples = fields.samples
        self.primary = primary
        self.galaxies = fields.galaxies(self.samples.windows)
        self._fiducial = self if fiducial is None else fiducial
        self._experiment = fields.experiment
        self._grid = fields.cone.grid
        self._corrections: dict[str, Array] = {}

    def cleaned_with(self, ilc: Array) -> "Sky":
        """The same sky, for a map that was made with these weights (ℓ, channel)."""
        if np.allclose(ilc, self.ilc, rtol=0, atol=1e-9):
            return self
        sky = Sky(self.fields, self.primary)
        sky.ilc = ilc
        sky._corrections = self._corrections
        return sky

    def field(self, name: str) -> ProjectedField:
        """One of the light-cone fields by name; τ̇ and ψ are averaged in the top-hat bins."""
        fields = self.fields
        bins = fields.cone.top_hats
        builders: dict[str, Callable[[], ProjectedField]] = {
            "galaxies": lambda: self.galaxies,
            "optical_depth": lambda: fields.optical_depth(bins),
            "moving_lens": lambda: fields.moving_lens(bins),
            "transverse_velocity": lambda: fields.transverse_velocity(bins),
            "isw": fields.isw,
            "lensing": lambda: fields.lensing(self.primary.chi_star),
            "tsz": fields.tsz,
            "cib": fields.cib,
            "radio": fields.radio,
        }
        if name not in builders:
            raise InputError(unknown_name("field", name, builders))
        return builders[name]()

    @cached_property
    def spectra(self) -> MapSpectra:
        """What the estimator's weights and noise depend on."""
        galaxy = self._with_galaxies("galaxies") + np.diag(self.samples.shot_noise)
        if not (diagonals(galaxy) > 0.999 * self.samples.shot_noise).all():
            raise UnphysicalError(
                "the galaxies' power is negative, since dN/dz changes faster than the halo model "
                "can follow; smooth it, raise `accuracy`, or give a `linear_bias`"
            )
        tt = self.blackbody_power[:, None, None]
        tg = self.isw_cross[:, None]
        if self._experiment.noise_curve is None:
            tt = tt + sandwich(self.mixing, self.foregrounds + self.noise)
            tg = tg + self.mixing @ self.foreground_cross
        else:
            tt = tt + self._noise_curve[:, None, None]
        return MapSpectra(tt=tt, tg=tg, ell_nodes=self._grid.ell_nodes, galaxy=galaxy)

    @property
    def mixing(self) -> Array:
        """(ℓ, map, channel) what each of the estimators' temperature maps takes of each channel."""
        if self._experiment.channels is None:
            return self.ilc[:, None]
        identity = np.eye(self._experiment.n_channels)
        return np.broadcast_to(identity, (self._grid.ell.size, *identity.shape))

    @cached_property
    def budget(self) -> dict[str, Array]:
        """The parts of the cleaned map's power."""
        parts = dict(self.blackbody)
        if self._experiment.noise_curve is None:
            parts["foregrounds"] = np.einsum("la,lab,lb->l", self.ilc, self.foregrounds, self.ilc)
            parts["noise"] = np.einsum("la,lab,lb->l", self.ilc, self.noise, self.ilc)
        else:
            parts["noise and foregrounds"] = self._noise_curve
        return parts

    @property
    def blackbody_power(self) -> Array:
        """(ℓ,) the sum of the `blackbody` parts."""
        return np.sum(list(self.blackbody.values()), axis=0)

    @cached_property
    def blackbody(self) -> dict[str, Array]:
        """The parts that are the same in every channel. CAMB's spectrum includes the ISW effect."""
        parts = {
            "lensed CMB": self.primary.lensed,
            "kSZ": self.ksz,
            "moving lens": self.moving_lens,
        }
        level = self._experiment.reionisation_ksz
        if level > 0:
            ell = np.maximum(self._grid.ell, 1)
            parts["reionisation kSZ"] = level * MICROKELVIN**2 * 2 * np.pi / (ell * (ell + 1.0))
        return parts

    @cached_property
    def ksz(self) -> Array:
        """C_ℓ = ∫ dχ τ̇² σ_v² P_ee / χ²: the late-time kSZ, for ℓ far above the velocity's."""
        field = self.fields.optical_depth(self._rms_velocity)
        return self.every_ell(self.fields.spectrum(field, field))[:, 0, 0]

    @cached_property
    def moving_lens(self) -> Array:
        """C_ℓ = ℓ(ℓ+1) ∫ dχ σ_v² P_ψψ / χ²: the moving lens, in the same limit."""
        field = self.fields.moving_lens(self._rms_velocity)
        ell = self._grid.ell_nodes
        return self.every_ell(self.fields.spectrum(field, field)[:, 0, 0] * ell * (ell + 1.0))

    @cached_property
    def foregrounds(self) -> Array:
        """(ℓ, channel, channel) the experiment's foregrounds, with their correlations."""
        channels = self._experiment.bands.frequency.size
        total = np.zeros((self._grid.ell_nodes.size, channels, channels))
        parts = [self.field(name) for name in sorted(set(self._experiment.foregrounds))]
        for a, b in combinations_with_replacement(parts, 2):
            power = self.fields.spectrum(a, b)
            total += power
            if a is not b:
                total += transposed(power)
        return self.every_ell(total)

    @cached_property
    def foreground_cross(self) -> Array:
        """(ℓ, channel, sample) foregrounds with galaxies."""
        channels = self._experiment.bands.frequency.size
        total = np.zeros((self._grid.ell_nodes.size, channels, len(self.samples.windows)))
        for name in sorted(set(self._experiment.foregrounds)):
            total += self._with_galaxies(name)
        return self.every_ell(total)

    @cached_property
    def isw_cross(self) -> Array:
        """(ℓ, sample) the ISW effect with galaxies."""
        return self.every_ell(self._with_galaxies("isw"))[:, 0]

    @cached_property
    def lensing_cross(self) -> Array:
        """(ℓ, sample) the CMB lensing potential with galaxies."""
        return self.every_ell(self._with_galaxies("lensing"))[:, 0]

    @cached_property
    def noise(self) -> Array:
        """(ℓ, channel, channel) de-beamed instrument noise."""
        if self._fiducial is not self:
            return self._fiducial.noise
        return self._experiment.bands.noise(np.maximum(self._grid.ell, 1))

    @cached_property
    def ilc(self) -> Array:
        """(ℓ, channel) weights of the harmonic ILC, with the experiment's `deproject`."""
        if self._fiducial is not self:
            return self._fiducial.ilc
        experiment = self._experiment
        frequency = experiment.bands.frequency
        model = CIB_MODELS[experiment.cib_model]
        spectra = {"tsz": tsz_spectrum(frequency), "cib": cib_spectrum(model, frequency)}
        nulled = [spectra[name] for name in sorted(set(experiment.deproject))]
        return ilc_weights(self.foregrounds + self.noise, nulled)

    def every_ell(self, on_nodes: Array) -> Array:
        """A spectrum on the ℓ nodes, interpolated to ℓ = 0 to ell_max."""
        flat = self._grid.nodes_to_ell @ on_nodes.reshape(len(on_nodes), -1)
        return flat.reshape(-1, *on_nodes.shape[1:])

    def _with_galaxies(self, name: str) -> Array:
        """(ℓ node, map, sample) a field with the galaxies, beyond Limber's approximation."""
        field = self.field(name)
        return self.fields.spectrum(field, self.galaxies) + self._fiducial._correction(name)

    def _correction(self, name: str) -> Array:
        if name not in self._corrections:
            self._corrections[name] = self.fields.limber.correction(self.field(name), self.galaxies)
        return self._corrections[name]

    @cached_property
    def _rms_velocity(self) -> Array:
        """A window that weights each cell with the rms of one velocity component."""
        cone = self.fields.cone
        grid = self._grid
        variance = grid.nodes_to_cells @ cone.cosmology.velocity_variance(grid.z_nodes)
        return np.where(grid.z < Z_LATE_TIME, np.sqrt(variance) * cone.dchi, 0)[None]

    @cached_property
    def _noise_curve(self) -> Array:
        """(ℓ,) the experiment's table of noise and foregrounds, interpolated in its logarithm."""
        ell, noise = self._experiment.tables["cmb_noise_file"].T
        return np.exp(np.interp(self._grid.ell, ell, np.log(noise))) * MICROKELVIN**2
