"""Posteriors of awkward shapes, whose means, widths, limits and evidences are known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from cobaya import get_model
from cobaya.likelihood import Likelihood
from cobaya.yaml import yaml_load_file
from common import HERE, outside
from scipy import stats
from scipy.interpolate import NdBSpline, RectBivariateSpline, make_interp_spline

#: The exact draws from which a posterior's true values are taken, and the points along a grid.
DRAWS = 10**6
GRID = 1500


@dataclass(frozen=True)
class KnownPosterior:
    """A likelihood with flat priors."""

    likelihood: dict  #: its entry in a Cobaya input, without `input_params`
    bounds: list  #: each parameter's (low, high)
    truth: np.ndarray  #: (4, parameter) the means, the widths, and the two 95% limits
    log_evidence: float | None = None
    ref: list | None = None

    @property
    def names(self):
        return [f"p{i}" for i in range(len(self.bounds))]

    def info(self, sampler, **options):
        params = {}
        for i, (name, (low, high)) in enumerate(zip(self.names, self.bounds, strict=True)):
            params[name] = {"prior": {"min": low, "max": high}}
            if self.ref:
                params[name]["ref"] = self.ref[i]
        return {
            "likelihood": {"known": self.likelihood | {"input_params": self.names}},
            "params": params,
            "sampler": {f"recco_like.{sampler}": options},
            "debug": 40,
        }


def quoted(points, weights=None):
    """(4, parameter) the means, the widths, and the two 95% limits."""
    mean = np.average(points, axis=0, weights=weights)
    width = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    limits = np.quantile(points, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
    return np.array([mean, width, *limits])


def opaque(log_l):
    """A likelihood that tells the sampler nothing but ln L."""
    return {"external": lambda **values: log_l(np.array(list(values.values())))}


def with_residuals(residuals):
    """A likelihood that shows the sampler its whitened residuals, as our own do."""

    class Transparent(Likelihood):
        def logp(self, _derived=None, **values):
            return -np.sum(self.whitened_residuals() ** 2) / 2

        def whitened_residuals(self):
            return residuals(np.array([self.provider.get_param(p) for p in self.input_params]))

        def band_covariances(self):
            return None

    return {"external": Transparent}


def from_draws(log_l, bounds, draws):
    """For a normalised likelihood, of which the priors may cut off a little."""
    low, high = np.transpose(bounds)
    inside = np.all((low < draws) & (draws < high), axis=1)
    log_evidence = np.log(inside.mean()) - np.log(high - low).sum()
    return KnownPosterior(opaque(log_l), bounds, quoted(draws[inside]), log_evidence)


def from_grid(likelihood, log_l_on_grid: Callable, bounds, ref):
    """For two parameters. `log_l_on_grid` takes the midpoints of the cells along each axis."""
    edges = [np.linspace(low, high, GRID + 1) for low, high in bounds]
    centres = [(axis[1:] + axis[:-1]) / 2 for axis in edges]
    density = np.exp(log_l_on_grid(*centres))
    x = quoted(centres[0][:, None], density.sum(axis=1))
    y = quoted(centres[1][:, None], density.sum(axis=0))
    return KnownPosterior(likelihood, bounds, np.hstack([x, y]), np.log(density.mean()), ref)


def gaussian(size=30):
    """Its axes are random, and their lengths span a factor of 30."""
    rng = np.random.default_rng(0)
    root = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(0.05, 1.5, size)
    inverse = np.linalg.inv(root)
    constant = -np.linalg.slogdet(root)[1] - size / 2 * np.log(2 * np.pi)
    widths = np.linalg.norm(root, axis=1)
    return KnownPosterior(
        likelihood=opaque(lambda x: constant - np.sum((inverse @ x) ** 2) / 2),
        bounds=[(-10, 10)] * size,
        truth=np.outer([0, 1, -1.96, 1.96], widths),
        log_evidence=constant
        + size / 2 * np.log(2 * np.pi)
        + np.linalg.slogdet(root)[1]
        - size * np.log(20),
    )


def pile_up():
    """An exponential against a bound, and a second parameter that follows it."""
    rng = np.random.default_rng(0)
    x = rng.exponential(size=DRAWS)
    return from_draws(
        log_l=lambda x: -x[0] - (x[1] - x[0]) ** 2 / 2 - np.log(2 * np.pi) / 2,
        bounds=[(0, 20), (-10, 30)],
        draws=np.column_stack([x, rng.normal(x)]),
    )


def funnel():
    """The first parameter is the logarithm of the variance of the two others."""
    rng = np.random.default_rng(0)
    v = rng.normal(size=DRAWS)
    return from_draws(
        log_l=lambda x: (
            -(x[0] ** 2 + x[1:] @ x[1:] * np.exp(-x[0])) / 2 - x[0] - 1.5 * np.log(2 * np.pi)
        ),
        bounds=[(-6, 6), (-30, 30), (-30, 30)],
        draws=np.column_stack([v, *rng.normal(0, np.exp(v / 2), (2, DRAWS))]),
    )


def banana():
    """y = x² ± 0.3, for a unit Gaussian x."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=DRAWS)
    return from_draws(
        log_l=lambda x: -(x[0] ** 2 + ((x[1] - x[0] ** 2) / 0.3) ** 2) / 2 - np.log(0.6 * np.pi),
        bounds=[(-6, 6), (-3, 30)],
        draws=np.column_stack([x, rng.normal(x**2, 0.3)]),
    )


def heavy_tails():
    """Two of Student's t, with five degrees of freedom."""
    constant = 2 * stats.t(5).logpdf(0)
    return from_draws(
        log_l=lambda x: constant - 3 * np.log1p(x**2 / 5).sum(),
        bounds=[(-30, 30)] * 2,
        draws=np.random.default_rng(0).standard_t(5, (DRAWS, 2)),
    )


def _corner(x, y):
    """The residuals of two arms at right angles. One is a twentieth as high as the other."""
    across = (x + y - np.sqrt((x - y) ** 2 + 1)) / 0.2
    along = np.sqrt(6 * np.tanh(np.logaddexp(0, 3 * y) / 4))
    return np.array([across, along])


def l_shaped_ridge():
    def log_l(x):
        return -np.sum(_corner(*x) ** 2, axis=0) / 2

    def on_grid(x, y):
        return log_l(np.meshgrid(x, y, indexing="ij"))

    return from_grid(opaque(log_l), on_grid, [(-6, 4), (-1, 9)], ref=[1, 0.3])


def two_peaks(size, second_width):
    """They hold 70% and 30%, and the first has a width of 0.6."""
    shares = np.array([0.7, 0.3])
    widths = np.array([0.6, second_width])
    centres = np.outer([-4, 4], np.eye(size)[0]) + np.array([[0], [0.5]])
    heights = np.log(shares) - size * np.log(widths * np.sqrt(2 * np.pi))

    def log_l(x):
        return np.logaddexp(*(heights - np.sum((x - centres) ** 2, axis=1) / (2 * widths**2)))

    rng = np.random.default_rng(0)
    peak = rng.choice(2, DRAWS, p=shares)
    return from_draws(log_l, [(-10, 10)] * size, rng.normal(centres[peak], widths[peak, None]))


def gas_example():
    """`yaml/act_desi_gas.yaml`, with the paths of the real stacks."""
    info = yaml_load_file(str(HERE.parent / "yaml/act_desi_gas.yaml"))
    (options,) = info["likelihood"].values()
    options["data"] = [str(outside(path.removeprefix("data/"))) for path in options["data"]]
    return info


STACK_NODES = (np.linspace(8, 18, 31), np.geomspace(0.5, 10, 21))


def stack_residuals():
    """(gas_log_Mc, gas_theta, datum) the real stacks' whitened residuals, at `STACK_NODES`."""
    info = gas_example()
    model = get_model({key: info[key] for key in ("theory", "likelihood", "params")}, debug=30)
    (likelihood,) = model.likelihood.values()

    def residuals(log_mass, theta):
        model.loglike({"gas_log_Mc": log_mass, "gas_theta": theta})
        return likelihood.whitened_residuals()

    return np.array([[residuals(x, y) for y in STACK_NODES[1]] for x in STACK_NODES[0]])


def stacks(table=None):
    """The real stacks. Their residuals are smooth in both parameters, and so are interpolated."""
    if table is None:
        table = stack_residuals()
    nodes = (STACK_NODES[0], np.log(STACK_NODES[1]))
    spline = _quintic_spline(nodes, table)

    def on_grid(x, y):
        by_datum = (RectBivariateSpline(*nodes, z, kx=5, ky=5) for z in table.transpose(2, 0, 1))
        return -sum(datum(x, np.log(y)) ** 2 for datum in by_datum) / 2

    likelihood = with_residuals(lambda x: spline([x[0], np.log(x[1])]))
    return from_grid(likelihood, on_grid, [(8, 18), (0.5, 10)], ref=[15.2, 1.55])


def _quintic_spline(nodes, table):
    """The quintic spline through a table (x, y, datum), as one function of (x, y)."""
    along_x = make_interp_spline(nodes[0], table, k=5)
    along_y = make_interp_spline(nodes[1], along_x.c, k=5, axis=1)
    return NdBSpline((along_x.t, along_y.t), along_y.c.swapaxes(0, 1), 5)
