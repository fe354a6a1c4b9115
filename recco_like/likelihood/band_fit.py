"""Fits to spectra in SACC files."""

import numpy as np

from recco_like.config.experiment import Experiment
from recco_like.covariance.pipeline import MAX_COUPLED_L, Pipeline
from recco_like.errors import InputError, unknown_name
from recco_like.io.sacc_files import BandPowers, read_band_powers
from recco_like.likelihood.bandpowers import BandpowerGaussian
from recco_like.likelihood.fit import Fit, Request
from recco_like.numerics import Array, trapezoid_weights

SPECTRA = ("vv", "gv", "gg")


class BandFit(Fit):
    """The fit behind `BandpowerLikelihood`. A band is kept if its nominal L is in range."""

    def __init__(
        self,
        data: str,
        spectra: list[str] | None,
        L_min: int,
        L_max: int,
        n_simulations: int | None,
    ) -> None:
        super().__init__(L_min, L_max)
        self._path = data
        self._bands = bands = read_band_powers(data)
        self.record = bands.record
        if bands.windows is None or bands.covariance is None:
            raise InputError(
                f"{data} needs band-power windows and a covariance; for unbinned spectra use "
                "PCLikelihood"
            )
        kinds = np.array(["".join(sorted(kind for kind, _ in pair)) for pair in bands.pairs])
        keep = (bands.ell >= L_min) & (bands.ell <= L_max)
        if not keep.any() or spectra == []:
            raise InputError(f"{data}: the options leave no band between L = {L_min} and {L_max}")
        for name in spectra or ():
            if name not in SPECTRA:
                raise InputError(f"spectra: {unknown_name('spectrum', name, SPECTRA)}")
            if name not in kinds[keep]:
                raise InputError(f"{data} has no {name} band between L = {L_min} and {L_max}")
        self._keep = keep = keep & np.isin(kinds, spectra or SPECTRA)
        try:
            covariance = bands.covariance[np.ix_(keep, keep)]
            self._gaussian = BandpowerGaussian(bands.values[keep], covariance, n_simulations)
        except InputError as error:
            raise InputError(f"{data}: {error}") from None
        self._windows = _truncated(data, bands.windows[keep, 1:])
        L_top = self._windows.shape[1]
        self.request = Request(
            min(L_min, L_top), min(L_max, L_top), L_top, bool(any(kinds[keep] != "vv"))
        )

    def _prepare(self, pipeline: Pipeline) -> None:
        fiducial = pipeline.fiducial
        self._first, self._second = _map_indices(self._bands, self._path, fiducial.experiment)[
            self._keep
        ].T
        for index, (z, n) in self._bands.nz.items():
            if index < fiducial.experiment.n_samples:
                theirs = _mean_and_width(z, n * trapezoid_weights(z))
                ours = _mean_and_width(fiducial.grid.z, fiducial.sky.samples.windows[index])
                if not np.allclose(theirs, ours, rtol=0, atol=0.002 * (1 + ours[0])):
                    raise InputError(
                        f"{self._path}: tracer g_{index} has mean redshift {theirs[0]:.3f} and "
                        f"width {theirs[1]:.3f}, but the experiment's sample has {ours[0]:.3f} and "
                        f"{ours[1]:.3f}; to use the file's n(z), give it as the nz_file"
                    )
        self._mixing = self._windows @ pipeline.multipole_basis[: self.request.L_top]

    def model(self, terms: Array) -> Array:
        """The predicted band powers, in the order of the file's kept rows."""
        return np.einsum("rt,tr->r", self._mixing, terms[:, self._first, self._second])

    def _log_likelihood(self, terms: Array) -> float:
        return self._gaussian.log_likelihood(self.model(terms))


def unbinned_power(
    bands: BandPowers, path: str, experiment: Experiment, size: int, L: Array
) -> Array:
    """(L, map, map) from a file that must hold every pair of the first `size` maps at each L."""
    if bands.windows is not None and (np.count_nonzero(bands.windows, axis=1) > 1).any():
        raise InputError(f"{path} holds binned spectra; use BandpowerLikelihood")
    first, second = _map_indices(bands, path, experiment).T
    keep = np.isin(bands.ell, L) & (first < size) & (second < size)
    power, seen = np.zeros((2, L.size, size, size))
    place = (
        bands.ell[keep].astype(int) - L[0],
        np.minimum(first, second)[keep],
        np.maximum(first, second)[keep],
    )
    power[place] = bands.values[keep]
    np.add.at(seen, place, 1)
    for row, a, b in np.argwhere(np.triu(seen != 1)):
        raise InputError(
            f"{path} must hold each spectrum once, but that of maps {a} and {b} at L = {L[row]} "
            f"is there {seen[row, a, b]:g} times"
        )
    power += np.swapaxes(np.triu(power, 1), 1, 2)
    scale = np.sqrt(np.abs(np.einsum("lii->li", power))) + 1e-150
    if np.linalg.eigvalsh(power / scale[:, :, None] / scale[:, None, :]).min() < -1e-4:
        raise InputError(f"{path}: these cannot be the spectra of maps; leave the noise in them")
    return power


def _map_indices(bands: BandPowers, path: str, experiment: Experiment) -> Array:
    """(row, 2) where each row's two tracers are in the theory's matrices."""
    experiment.check_record(bands.record.experiment, path)
    counts = {"v": experiment.n_bins, "g": experiment.n_samples}
    for kind, index in {tracer for pair in bands.pairs for tracer in pair}:
        if index >= counts[kind]:
            raise InputError(
                f"{path} has the tracer {kind}_{index}, but the experiment's run from {kind}_0 to "
                f"{kind}_{counts[kind] - 1}"
            )
    return np.array(
        [[i + (kind == "g") * experiment.n_bins for kind, i in pair] for pair in bands.pairs]
    )


def _mean_and_width(z: Array, weights: Array) -> tuple[float, float]:
    mean = weights @ z / weights.sum()
    return mean, np.sqrt(weights @ (z - mean) ** 2 / weights.sum())


def _truncated(path: str, windows: Array) -> Array:
    """Windows over L = 1.., with their faint far tails moved to the last multipole that matters."""
    tails = np.cumsum(np.abs(windows[:, ::-1]), axis=1)[:, ::-1]
    if not tails[:, 0].all():
        raise InputError(f"{path}: a band-power window is empty")
    share = (tails / tails[:, :1]).max(axis=0)
    if share[MAX_COUPLED_L:].max(initial=0) > 0.01:
        raise InputError(f"{path}: windows reach past L = {MAX_COUPLED_L}; lower L_max")
    size = min(int(np.sum(share > 1e-4)), MAX_COUPLED_L)
    return np.column_stack([windows[:, : size - 1], windows[:, size - 1 :].sum(axis=1)])
