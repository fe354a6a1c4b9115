"""Profile likelihoods whose intervals are known in closed form."""

from pathlib import Path

import numpy as np
import pytest
from cobaya.yaml import yaml_dump

from recco_like import InputError, profile_likelihood
from recco_like.cli import main
from recco_like.sampling.profile import Stop

FLAT = {"prior": {"min": -9, "max": 9}}


def toy(log_l, cut=None, names="xy", **params):
    info = {
        "likelihood": {"toy": f"lambda {', '.join(names)}: {log_l}"},
        "params": dict.fromkeys(names, FLAT) | params,
    }
    if cut:
        info["prior"] = {"cut": f"lambda {', '.join(names)}: 0 if {cut} else -np.inf"}
    return info


def ends(profile, share):
    interval = profile.intervals[share]
    return [interval.low.value, interval.high.value], [interval.low.stop, interval.high.stop]


def test_the_command_leaves_out_only_the_parameters_own_prior(tmp_path, monkeypatch, capsys):
    """With y's prior as a constraint, x = 2 ± 0.5."""
    monkeypatch.chdir(tmp_path)
    prior = {"prior": {"dist": "norm", "loc": 0, "scale": 0.4}}
    Path("run.yaml").write_text(yaml_dump(toy("-(x - y - 2)**2 / 0.18", x=prior, y=prior)))
    assert main(["profile", "run.yaml", "x", "--points", "6"]) == 0
    x, chi2, y = np.loadtxt("profile_x.txt").T
    np.testing.assert_allclose(chi2, 4 * (x - 2) ** 2, atol=0.01)
    np.testing.assert_allclose(y, 0.64 * (x - 2), atol=0.02)
    printed = capsys.readouterr().out
    assert printed.startswith(str(profile_likelihood("run.yaml", "x", points=6)))
    words = printed.splitlines()[1].split()
    assert [float(words[i]) for i in (-3, -1)] == pytest.approx([1.5, 2.5], abs=0.01)
    for flags, cause in {"x": "exists", "z": "unknown", "y --range 1 0": "--range"}.items():
        assert main(f"profile run.yaml {flags}".split()) == 1 and cause in capsys.readouterr().err
    for text in ("", "n_bins: 2", "- 1", "a: ["):
        Path("other.yaml").write_text(text)
        with pytest.raises(InputError, match=r"other\.yaml"):
            profile_likelihood("other.yaml", "x")


def test_an_interval_is_found_between_a_point_and_a_rejected_one(caplog):
    info = toy("-(x**2 + y**2) / 2", cut="x < 1.5")
    profile = profile_likelihood(info, "x", range=(-8, 8), points=5)
    assert ends(profile, "68%") == (pytest.approx([-1, 1], abs=0.01), [Stop.LEVEL] * 2)
    stops = [Stop.LEVEL, Stop.REJECTION]
    assert ends(profile, "95%") == (pytest.approx([-1.96, 1.5], abs=0.03), stops)
    assert "No allowed point was found at x = 4, 8" in caplog.text
    profile.plot()


def test_a_cut_that_joins_parameters_is_followed():
    """Beyond x = 0.5, the best y and z are (0.5 - x) / 2."""
    info = toy("-(x**2 + y**2 + z**2) / 2", cut="x + y + z < 0.5", names="xyz")
    profile = profile_likelihood(info, "x", range=(-3, 3), points=5)
    x = profile.values
    expected = x**2 + np.maximum(x - 0.5, 0) ** 2 / 2
    np.testing.assert_allclose(profile.delta_chi2, expected, atol=0.02)
    assert not profile.failed.any()


def test_a_best_fit_on_a_cut_and_an_interval_across_a_gap(caplog):
    on_cut = profile_likelihood(toy("-(x**2 + y**2) / 2", cut="x + 2 * y > 1"), "x", points=3)
    assert on_cut.best_fit == pytest.approx({"x": 0.2, "y": 0.4}, abs=0.03)
    info = toy("-x**2 / 2", cut="not 0.3 < x < 0.7", names="x")
    assert ends(profile_likelihood(info, "x"), "68%")[0] == pytest.approx([-1, 1], abs=0.01)
    assert "constraint" not in caplog.text
    profile_likelihood(info | {"prior": {"tight": "lambda x: -x**2"}}, "x")
    assert "'tight' is kept as a constraint" in caplog.text


def test_a_cut_among_many_parameters_is_reported_as_a_failure(caplog):
    info = toy("-(x**2 + a**2 + b**2 + c**2 + d**2 + e**2) / 2", "x + a + b < 0.5", "xabcde")
    profile = profile_likelihood(info, "x", range=(-3, 3), points=3)
    assert ends(profile, "68%")[1] == [Stop.LEVEL, Stop.FAILURE]
    assert "The fit at x = 3 has not converged" in caplog.text and "has failed" in str(profile)


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_a_tight_prior_does_not_set_the_scale(width):
    prior = {"prior": {"dist": "norm", "loc": 0, "scale": width}}
    profile = profile_likelihood(toy("-(x - 30)**2 / 50 - (y - x / 20)**2", x=prior), "x")
    assert profile.best_fit == pytest.approx({"x": 30, "y": 1.5}, abs=0.2)
    assert ends(profile, "68%") == (pytest.approx([25, 35], abs=0.05), [Stop.LEVEL] * 2)


def test_a_lower_and_wider_peak_sets_the_interval():
    """Its χ² is 0.5 + (x - 4)², and the best fit's is 100 x²."""
    log_l = "np.logaddexp(-50 * x**2 - (y - 4)**2, -0.25 - (x - 4)**2 / 2 - (y + 4)**2)"
    profile = profile_likelihood(toy(log_l), "x")
    assert profile.best_fit["x"] == pytest.approx(0, abs=0.01)
    assert ends(profile, "68%")[0] == pytest.approx([-0.1, 4 + 0.5**0.5], abs=0.01)
    assert profile.intervals["68%"].has_gap


def test_a_periodic_parameter_and_a_long_tail():
    phase = {"prior": {"min": 0, "max": 2 * np.pi}, "periodic": True}
    info = toy("8 * np.cos(x - 0.1) - np.log1p(y**2) / 2", x=phase)
    half = np.arccos(15 / 16)
    expected = pytest.approx([0.1 - half, 0.1 + half], abs=0.01)
    assert ends(profile_likelihood(info, "x"), "68%")[0] == expected
    limit = np.sqrt(np.expm1(3.841))
    assert ends(profile_likelihood(info, "y"), "95%")[0] == pytest.approx([-limit, limit], rel=0.02)
