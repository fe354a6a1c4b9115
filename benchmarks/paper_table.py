"""The paper's quantitative statements beside our values, and the cost of leaving out `cross`.

python benchmarks/paper_table.py
"""

import numpy as np

from recco_like import Experiment, Model
from recco_like.forecast.fisher import fisher_matrix, parameter_covariance
from recco_like.forecast.forecast import Forecast
from recco_like.numerics import diagonals

PAPERS_TERMS = ("n0", "fine", "cal", "lensing", "other_velocity")


def forecast(preset="so_lsst_paper", terms=PAPERS_TERMS, **options):
    return Forecast(Model(Experiment.load(preset, **options), noise_terms=terms))


def ratios(one):
    """(L, component) signal-to-noise in the paper's definition."""
    return one.components(fine_as_noise=True)[0]


def statements():
    lsst, fine = forecast(), forecast(n_bins=64)
    yield (
        "First component above S/N 1 up to L",
        "about 30",
        np.flatnonzero(ratios(fine)[:, 0] > 1)[-1] + 1,
    )
    loss = 1 - ratios(fine).sum(axis=1) / ratios(forecast(terms=("n0", "fine"), n_bins=64)).sum(
        axis=1
    )
    yield (
        "Loss of S/N from calibration, 64 bins",
        "about 10%",
        f"{loss[0]:.1%} at L = 1, at most {loss.max():.1%}",
    )

    gamma = np.diag(
        Model(Experiment.load("so_lsst_paper", electron_A=0)).predict(1, electron_A=1).response[0]
    )
    yield "Γ for weights with A = 0", "0.6 to 1", f"{gamma.min():.2f} to {gamma.max():.2f}"
    double = ratios(forecast(n_bins=64, instrument="double_so"))[:10, 0] / ratios(fine)[:10, 0]
    yield "Double SO over SO, first component, L ≤ 10", "about 2", f"{double.mean():.2f}"

    for terms, label, value in (
        (("n0",), "N0 alone", "25"),
        (PAPERS_TERMS, "all its noise", "16.4"),
    ):
        yield (
            f"unWISE first component at L = 1, {label}",
            value,
            f"{ratios(forecast('so_unwise_paper', terms))[0, 0]:.1f}",
        )

    transverse = forecast(field="transverse")
    share = (
        diagonals(transverse.prediction.noise["lensing"]) / diagonals(transverse.prediction.signal)
    )[1:10, 16]
    yield (
        "Lensing over the transverse signal, bin 16, L = 2 to 10",
        "about 10%",
        f"{share.min():.0%} to {share.max():.0%}",
    )
    summed = ratios(transverse).sum(axis=1)
    above = (
        f"above 1 to L = {np.flatnonzero(summed > 1)[-1] + 1}"
        if summed.max() > 1
        else "never above 1"
    )
    yield (
        "Transverse S/N per mode, all components",
        "above 1 to L = 15",
        f"{summed[0]:.2f} at L = 1, {above}",
    )

    sky = lsst.fiducial.sky
    gain = (sky.foregrounds + sky.noise)[:, 3, 3] / (
        sky.budget["foregrounds"] + sky.budget["noise"]
    )
    yield (
        "Noise and foregrounds at 145 GHz over the ILC's, ℓ = 3000 to 6000",
        "about 2",
        f"{gain[3000:6001].min():.2f} to {gain[3000:6001].max():.2f}",
    )
    after = lsst.cleaning_gain()
    yield (
        "N0 when cleaning after reconstruction, over before",
        "above 1",
        f"{after.min():.3f} to {after.max():.3f}",
    )
    yield "N1 over N0", "negligible", f"at most {lsst.n1_over_n0().max():.0e}"


def bias_without_cross(n_bins):
    """Linear shifts of the power amplitude b_v², alone, and of b_v and ns together, in σ."""
    model = Model(Experiment.load("so_lsst", n_bins=n_bins))

    def paper_covariance(**parameters):
        prediction = model.predict(60, **parameters)
        return prediction.total - prediction.noise["cross"]

    centre, ns = paper_covariance(), model.fiducial.experiment.ns
    slopes = [
        (paper_covariance(**{p: x + 1e-3}) - centre) / 1e-3 for p, x in (("b_v", 1), ("ns", ns))
    ]
    counts = 0.45 * (2 * np.arange(1, 61) + 1)
    matrix = fisher_matrix(centre, np.array([*slopes, model.predict(60).noise["cross"]]), counts)
    amplitude, error = 2 * matrix[0, 2] / matrix[0, 0], 2 / np.sqrt(matrix[0, 0])
    covariance = parameter_covariance(matrix[:2, :2])
    shifts = covariance @ matrix[2, :2] / np.sqrt(np.diag(covariance))
    return f"| {n_bins} | {amplitude:+.1%} | {error:.1%} | {shifts[0]:+.1f}σ | {shifts[1]:+.1f}σ |"


if __name__ == "__main__":
    print("| Statement | Paper | Ours |\n|---|---|---|")
    for row in statements():
        print("| {} | {} | {} |".format(*row), flush=True)
    print("\n| Bins | Bias of the power | Its error | `b_v` | `ns` |\n|---|---|---|---|---|")
    for bins in (16, 32, 64):
        print(bias_without_cross(bins), flush=True)
