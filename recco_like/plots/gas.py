"""What a chain says of the gas."""

from collections.abc import Collection, Mapping

import numpy as np
from matplotlib.figure import Figure

from recco_like.numerics import Array
from recco_like.plots.style import legend_below, panels
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.halos.gas import gas_class
from recco_like.theory.model import Model

_K = np.geomspace(0.03, 10, 50)  # 1/Mpc
_DRAWS = 200


def is_fitted(experiment: Experiment, sampled: Collection[str]) -> bool:
    """Whether any of these parameters, without their prefix, is of the gas."""
    return not {"electron_A", *gas_class(experiment.gas_model).parameters}.isdisjoint(sampled)


def suppression(experiment: Experiment, samples: Mapping[str, Array], weights: Array) -> Figure:
    """P_ge / P_gm against k at the galaxies' mean redshift, in the fiducial cosmology.

    Args:
        experiment: The chain's.
        samples: Each parameter's values (sample,), or its one fixed value, without the prefix.
        weights: (sample,).
    """
    model = Model(experiment)
    fields = model.engine.fiducial.sky.fields
    z = np.average(
        fields.samples.windows @ fields.cone.grid.z, weights=1 / fields.samples.shot_noise
    )
    names = samples.keys() & {*fields.halo_model.gas_reads, *fields.halo_model.hod_reads}
    rows = np.searchsorted(np.cumsum(weights), (np.arange(_DRAWS) + 0.5) / _DRAWS * weights.sum())
    columns = {name: np.broadcast_to(samples[name], weights.shape) for name in names}

    def ratio(point: Mapping[str, float]) -> Array:
        gas, matter = (model.power("galaxies", x, _K, z, **point) for x in ("electrons", "matter"))
        return gas / matter

    rows, counts = np.unique(rows, return_counts=True)
    each = [ratio({name: column[row] for name, column in columns.items()}) for row in rows]
    curves = np.repeat(each, counts, axis=0)
    low, inner, median, outer, high = np.percentile(curves, [2.5, 16, 50, 84, 97.5], axis=0)
    figure, (axis,) = panels(1, 1)
    axis.fill_between(_K, low, high, color="C0", alpha=0.25, lw=0, label="posterior, 95%")
    axis.fill_between(_K, inner, outer, color="C0", alpha=0.5, lw=0, label="68%")
    axis.plot(_K, median, "C0")
    axis.plot(_K, ratio({}), "k--", lw=1, label="fiducial")
    axis.set(xscale="log", xlabel="comoving $k$ [1/Mpc]", xlim=_K[[0, -1]], ylim=(0, None))
    axis.set(
        ylabel=r"$P_{ge} / P_{gm}$", title=f"Electrons over matter, around galaxies at z = {z:.2f}"
    )
    legend_below(figure, axis)
    return figure
