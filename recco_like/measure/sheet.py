"""The check sheet of a reconstruction: what went in, where it is valid, and the maps' spectra."""

import textwrap
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.data.record import FORMAT_LINE
from recco_like.data.velocity import VelocityMaps
from recco_like.io.files import writing
from recco_like.measure.estimates import Estimate
from recco_like.measure.inputs import listed
from recco_like.measure.measured import binned
from recco_like.measure.nulls import null_summary
from recco_like.numerics import Array


def mollweide(values: Array) -> Array:
    """The picture (row, column) of a RING map, with NaN around it."""
    nside = hp.npix2nside(values.size)
    image = hp.projector.MollweideProj(xsize=600).projmap(values, lambda *v: hp.vec2pix(nside, *v))
    return np.where(np.isfinite(image), image, np.nan)


def write_sheet(
    path: str | Path,
    files: dict[str, list[Maps]],
    others: dict[str, Any],
    found: Estimate,
    result: VelocityMaps,
) -> None:
    """Draws the sheet. `files` and `others` are the inputs that are maps, and that are not."""
    footprint, shot_noise = found.observed.footprint, result.record.shot_noise
    lines = [
        f"{role}: {maps.name} ({len(maps)} x {maps.grid}, frame {maps.frame or 'not stated'})"
        for role, every in files.items()
        for maps in every
    ]
    for role, given in others.items():
        names = [x if isinstance(x, str | Path | float | int) else "a table" for x in listed(given)]
        if names:
            lines.append(f"{role}: {', '.join(map(str, names))}")
    lines.append(
        f"output: nside {result.nside}, L up to {result.record.band_limit}, frame "
        f"{result.frame or 'not stated'}; the weights are "
        + ("the model's" if result.measured is None else "measured")
    )
    if shot_noise:
        lines.append(f"shot noise in sr: {', '.join(f'{x:.3g}' for x in np.diag(shot_noise))}")
    if found.measured:
        noises = [found.estimator.noise(x) for x in (found.estimator.spectra, found.expected)]
        level, n = 1 if found.level is None else footprint.mean(found.level), len(noises[0])
        step = n // len(found.estimator.channels)
        for shift in range(0, n, step):
            ratio = level * np.diagonal(noises[0], shift) / np.diagonal(noises[1], shift)
            which = f"between channels {shift // step} apart" if shift else "of each estimator"
            lines.append(f"N0 {which}, over the model's: {ratio.min():.3g} to {ratio.max():.3g}")
    lines += [null_summary(result.null)] if result.null else []
    # Every guess and every warning, but not a line for each of a hundred samples.
    said = sorted(log.said(), key=lambda line: not line.startswith("WARNING"))
    lines += sorted(said, key=lambda line: line.startswith("Sample"))[:40]
    kept = np.where(footprint.kept > 0, 1, np.nan)
    maps = {
        "footprint: observed (up to 1) and kept (2)": footprint.shares + footprint.kept,
        "N0, relative": kept * (1 if result.noise_level is None else result.noise_level),
        "the first velocity map, over c": kept * result.maps[0],
    }
    if found.selection is not None:
        lines.append("galaxy by galaxy; below, 0 is the sum of the samples, and 1 a wave in them")
    _draw(path, lines, maps, found)


def _draw(path: str | Path, lines: list[str], maps: dict[str, Array], found: Estimate) -> None:
    """Text, titled RING maps, and the spectra of the temperature with each sample."""
    from matplotlib.figure import Figure  # slow to import, and seldom needed

    text = "\n".join(textwrap.fill(line, 170, subsequent_indent="    ") for line in lines)
    heights = [0.17 * (text.count("\n") + 2), 2.6, 3.2]
    figure = Figure(figsize=(15, sum(heights)), layout="constrained")
    top, middle, bottom = np.ravel(np.array(figure.subfigures(3, height_ratios=heights)))
    fonts = ["DejaVu Sans Mono", "DejaVu Sans"]  # the first has no ℓ
    top.text(0.01, 0.95, text, va="top", family=fonts, size=9, parse_math=False)
    for axis, (title, values) in zip(middle.subplots(1, len(maps)), maps.items(), strict=True):
        middle.colorbar(axis.imshow(mollweide(values), origin="lower"), shrink=0.6)
        axis.set_title(title)
        axis.axis("off")

    temperature, galaxies, cross = bottom.subplots(1, 3)
    model = (found.model_of_powers or found.expected).channels[0]
    for sample, power in enumerate(found.powers):
        tt, gg, tg = model.temperature, model.galaxy_auto[:, sample], model.cross[:, sample]
        columns = np.c_[power[:, 0, 0], power[:, 1, 1], power[:, 0, 1], tt, gg, tg]
        ell, bands = binned(columns, found.estimator.ell_min, found.observed.footprint.kept.mean())
        scale, colour = np.sqrt(bands[:, 3] * bands[:, 4]), f"C{sample % 10}"
        galaxies.semilogx(ell, bands[:, 1] / bands[:, 4], ".-", color=colour, label=f"{sample}")
        cross.semilogx(ell, bands[:, 2] / scale, ".", ell, bands[:, 5] / scale, "-", color=colour)
    temperature.semilogx(ell, bands[:, 0] / bands[:, 3], "k.-")
    for axis, name in ((temperature, "TT"), (galaxies, "gg")):
        axis.axhline(1, color="grey", linewidth=0.8)
        axis.set(xlabel=r"$\ell$", title=rf"$C_\ell^{{{name}}}$, measured over the model's")
    cross.set(
        xlabel=r"$\ell$",
        title=r"$C_\ell^{Tg} / \sqrt{C_\ell^{TT} C_\ell^{gg}}$; lines are the model",
    )
    if len(found.powers) <= 10:
        bottom.legend(title="sample", fontsize="small", loc="outside right center")
    with writing(path, overwrite=True) as scratch:
        figure.savefig(scratch, format="png", dpi=100, metadata={"Comment": FORMAT_LINE})
