"""The quantitative statements of arXiv:2111.11526, beside our values.

These use the paper's presets, its noise terms and its definition of S/N, a ratio of powers. Where
we agree with the paper, the figure has bounds. Where we do not, the paper's value is given as an
aim. The paper's own code, ReCCO, misses two of them too: it gives 40 for unWISE, and a transverse
S/N under 1. `--quick` leaves out 64 bins and the moving lens.
"""

import numpy as np
from common import Figure

from recco_like import Experiment, Model
from recco_like.forecast.constraints import Forecast
from recco_like.numerics import diagonals

PAPERS_TERMS = ("n0", "fine", "cal", "lensing", "other_velocity")


def forecast(preset="so_lsst_paper", terms=PAPERS_TERMS, **options):
    return Forecast(Model(Experiment.load(preset, **options), noise_terms=terms))


def ratios(one):
    """(L, component) signal-to-noise in the paper's definition."""
    return one.components(fine_as_noise=True)[0]


def measure(quick):
    lsst = forecast()
    bare = Model(Experiment.load("so_lsst_paper", electron_A=0))
    gamma = np.diag(bare.predict(1, electron_A=1).response[0])
    yield Figure("Γ for weights with A = 0, lowest", gamma.min(), low=0.6, high=1)
    yield Figure("Γ for weights with A = 0, highest", gamma.max(), low=0.95, high=1.01)
    yield Figure("Largest N1 over N0", lsst.n1_over_n0().max(), high=0.01)
    yield Figure(
        "N0 when cleaning after reconstruction, over before", lsst.cleaning_gain().min(), low=1
    )
    sky = lsst.fiducial.sky
    gain = (sky.foregrounds + sky.noise)[:, 3, 3] / (
        sky.budget["foregrounds"] + sky.budget["noise"]
    )
    name = "Noise and foregrounds at 145 GHz over the ILC's, mean for ℓ = 3000 to 6000"
    yield Figure(name, gain[3000:6001].mean(), low=1, aim="about 2")
    if quick:
        return
    for terms, label, aim in ((("n0",), "N0 alone", "25"), (PAPERS_TERMS, "all its noise", "16.4")):
        first = ratios(forecast("so_unwise_paper", terms))[0, 0]
        yield Figure(f"unWISE, S/N of the first component at L = 1, {label}", first, aim=aim)
    fine = ratios(forecast(n_bins=64))
    last = np.flatnonzero(fine[:, 0] > 1)[-1] + 1
    yield Figure("64 bins: the first component has S/N above 1 up to L", last, low=25, high=35)
    loss = 1 - fine[0].sum() / ratios(forecast(terms=("n0", "fine"), n_bins=64))[0].sum()
    yield Figure("64 bins: share of S/N lost to calibration, L = 1", loss, low=0, aim="about 0.1")
    double = ratios(forecast(n_bins=64, instrument="double_so"))[:10, 0] / fine[:10, 0]
    yield Figure("Double SO over SO, first component, L ≤ 10", double.mean(), low=1, aim="about 2")
    transverse = forecast(field="transverse")
    share = diagonals(transverse.prediction.noise["lensing"]) / diagonals(
        transverse.prediction.signal
    )
    name = "Lensing over the transverse signal, bin 16, mean for L = 2 to 10"
    yield Figure(name, share[1:10, 16].mean(), aim="about 0.1")
    name = "Highest transverse S/N per mode, all components"
    yield Figure(name, ratios(transverse).sum(axis=1).max(), aim="above 1 to L = 15")
