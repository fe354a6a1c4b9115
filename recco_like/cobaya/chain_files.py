"""The files that FastSampler keeps beside a chain, and the repair of those that a kill damages."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.collection import OnePoint
from cobaya.model import Model
from cobaya.samplers.minimize import Minimize

from recco_like import log
from recco_like.data.record import FORMAT_LINE
from recco_like.io.files import write_text
from recco_like.numerics import Array
from recco_like.sampling.target import in_box

#: The last line of a best fit of ours. That of `--minimize` has no such line.
_SIGNATURE = f"{FORMAT_LINE}, from FastSampler"


def output_path(output: Any, suffix: str) -> Path:
    """PREFIX.suffix, or FOLDER/suffix if Cobaya's `output` is a folder."""
    return Path(output.add_suffix(suffix, separator="."))


def drop_torn_row(path: Path) -> None:
    """A run that was killed while it wrote may leave half a row."""
    if path.is_file():
        with path.open("rb+") as file:
            file.truncate(file.read().rfind(b"\n") + 1)
        if path.read_bytes().count(b"\n") < 2:
            path.unlink()


def drop_damaged_covmat(path: Path, size: int) -> None:
    """A kill or a full disk may cut CHAIN.covmat short. It only sets the random walk's steps."""
    if not path.is_file():
        return
    matrix = _numbers(path)
    complete = matrix.shape == (size, size) and path.read_bytes().endswith(b"\n")
    if complete and np.isfinite(matrix).all():
        return
    log.warn(f"{path} is empty or damaged, so the random walk's covariance is learnt afresh")
    path.unlink()


def write_peaks(path: Path, names: Sequence[str], places: Sequence[Array]) -> None:
    """The tops of the peaks, from which a resumed run climbs again."""
    rows = [" ".join(f"{value:.12g}" for value in place) for place in places]
    write_text(path, "\n".join([FORMAT_LINE, "# " + " ".join(names), *rows, ""]), overwrite=True)


def read_peaks(path: Path, names: Sequence[str]) -> Array:
    """(peak, parameter). There are none if the chain is from a release without this file."""
    places = _numbers(path)
    if places.shape[1] != len(names):
        return np.zeros((0, len(names)))
    return places


class MinimumFiles:
    """A chain's best fit, in the two files that `--minimize` would write.

    A point that those files already hold is replaced only by a better one.
    """

    def __init__(self, model: Model, output: Any) -> None:
        self.model = model
        self._output = output
        self.point = OnePoint(model)
        self.log_p = -np.inf
        if output:
            self._read()

    @property
    def x(self) -> Array | None:
        """The sampled parameters, if there is a best fit yet."""
        if self.log_p == -np.inf:
            return None
        return self.point[list(self.model.parameterization.sampled_params())].astype(float)

    def offer(self, x: Array) -> None:
        """Keeps a point, and writes it, if it is better."""
        x = self.model.prior.reduce_periodic(x)
        result = self.model.logposterior(x)
        if result.logpost > self.log_p + 1e-3:
            self.point.add(x, result)
            self.log_p = result.logpost
            if self._output:
                self._write()

    def _read(self) -> None:
        """Takes over the stored point, unless it belongs to another posterior."""
        path = output_path(self._output, "minimum.txt")
        table = _numbers(path)
        if table.shape != (1, len(self.point.columns)) or not np.isfinite(table[0, :2]).all():
            return
        if path.read_text().partition("\n")[0].split()[1:] != list(self.point.columns):
            return
        row = dict(zip(self.point.columns, table[0], strict=True))
        x = np.array([row[name] for name in self.point.sampled_params])
        log_p = self.model.logpost(x)
        # A best fit on the edge of a cut may have been rounded to the far side of it.
        on_a_cut = log_p == -np.inf and in_box(x, *self.model.prior.bounds().T)
        if on_a_cut or np.isclose(log_p, -row["minuslogpost"], rtol=1e-7, atol=0.05):
            self.log_p = -row["minuslogpost"] if on_a_cut else log_p
            self.point.add(
                x,
                logpriors=[-row[name] for name in self.point.minuslogprior_names],
                loglikes=[-row[name] / 2 for name in self.point.chi2_names],
                derived=[row[name] for name in self.point.derived_params],
            )

    def _write(self) -> None:
        table_path = output_path(self._output, "minimum.txt")
        if table_path.is_file() and b"from FastSampler" not in table_path.read_bytes():
            self._set_aside()
        table = self.point.data
        header = "# " + " ".join(table.columns)
        row = " ".join(f"{value:.10g}" for value in table.to_numpy(float)[0])
        write_text(table_path, "\n".join([header, row, _SIGNATURE, ""]), overwrite=True)
        # Cobaya's method needs no more of a minimiser than its `model`.
        text = Minimize.getdist_point_text(self, self.point, minuslogpost=-self.log_p)
        write_text(output_path(self._output, "minimum"), text, overwrite=True)

    def _set_aside(self) -> None:
        for suffix in ("minimum", "minimum.txt"):
            path = output_path(self._output, suffix)
            if path.is_file():
                kept = path.replace(output_path(self._output, f"previous.{suffix}"))
                log.inform(f"The chain has its own best fit, so {path} is kept as {kept}")


def _numbers(path: Path) -> Array:
    """(row, column) of a text file. It is empty if the file is missing or unreadable."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            return np.loadtxt(path, ndmin=2)
        except (OSError, ValueError):
            return np.zeros((0, 0))
