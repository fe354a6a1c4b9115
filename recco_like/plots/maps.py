"""A picture of a reconstruction beside the truth."""

import numpy as np
from matplotlib.figure import Figure

from recco_like.data.velocity import VelocityMaps
from recco_like.measure.sheet import mollweide
from recco_like.numerics import Array
from recco_like.plots.style import label_multipoles, legend_below, panels
from recco_like.sky.harmonics import healpix_analysis, healpix_map, sum_over_m, to_real, truncated

#: The maps are shown up to this multipole, where the signal stands above the noise.
L_SHOWN = 15


def truth_against_reconstruction(maps: VelocityMaps, expected: Array) -> Figure:
    """Two estimators: ∫ K v dχ, the reconstruction, and their spectra. `expected` is RING maps."""
    figure, axes = panels(2, 3, width_ratios=(1.25, 1.25, 1))
    L_max = min(maps.record.band_limit or 0, 60)
    inside = np.ones(maps.maps.shape[1]) if maps.footprint is None else maps.footprint
    for row, a in zip(axes.reshape(2, 3), (len(expected) // 8, len(expected) // 2), strict=True):
        true = healpix_map(healpix_analysis(expected[a], L_max, 3), maps.nside)
        pair = [np.where(inside > 0, x - x[inside > 0].mean(), 0) for x in (true, maps.maps[a])]
        alms = [healpix_analysis(x, L_max, 0) for x in pair]
        shown = [healpix_map(truncated(alm, L_SHOWN), 64) for alm in alms]
        limit = 3 * np.std(shown[0]) / np.sqrt(inside.mean())
        for axis, values, name in zip(row, shown, ("truth", "reconstruction"), strict=False):
            image = mollweide(values) * np.where(mollweide(inside) > 0, 1, np.nan)
            drawn = axis.imshow(image, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
            axis.set(title=rf"{name}, estimator {a}, $L \leq {min(L_SHOWN, L_max)}$")
            axis.axis("off")
        figure.colorbar(drawn, ax=row[1], shrink=0.6, label="estimator, with c = 1")
        L = np.arange(1, L_max + 1)
        for alm, name in zip(
            [*alms, alms[1] - alms[0]], ("truth", "reconstruction", "difference"), strict=True
        ):
            row[2].loglog(
                L, sum_over_m(to_real(alm) ** 2)[1:] / (2 * L + 1) / inside.mean(), label=name
            )
        row[2].set_ylabel("$C_L$, with c = 1")
        label_multipoles(row[2])
    legend_below(figure, axes[2])
    return figure
