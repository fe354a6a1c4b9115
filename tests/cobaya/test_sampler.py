"""Our samplers, against posteriors that are known in closed form or on a grid."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from cobaya import LoggedError, run
from cobaya.samplers.mcmc import MCMC
from cobaya.yaml import yaml_dump, yaml_load_file
from getdist import loadMCSamples
from helpers import cobaya_info
from scipy import stats

from recco_like import FastSampler, NestedSampler, load_chain
from recco_like.cobaya import fast_sampler
from recco_like.sampling import exploration, training

NESTED = "recco_like.NestedSampler"
FAST = "recco_like.FastSampler"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def between(low, high, **more):
    return {"prior": {"min": low, "max": high}} | more


def toy(likelihood, params, **options):
    sampler = {FAST: {"seed": 1, "max_samples": 20000} | options}
    return {"likelihood": {"toy": likelihood}, "params": params, "sampler": sampler, "debug": 30}


def steps(sampler, *names):
    table = sampler.samples()
    return np.repeat(table.data[list(names)].to_numpy(float), table["weight"].astype(int), axis=0).T


def follows(values, cdf, size=800):
    """Kolmogorov's test at p = 0.001, for so many independent samples."""
    return stats.kstest(values, cdf).statistic < 1.95 / np.sqrt(size)


def test_a_pile_up_at_a_bound_beside_a_gaussian_prior_at_a_temperature():
    params = {
        "x": between(0, 5),
        "y": between(-9, 30),
        "z": {"prior": {"dist": "norm", "loc": 3, "scale": 1}},
    }
    info = toy(
        "lambda x, y, z: -10 * x - 50 * (y - 5 * x) ** 2",
        params,
        temperature=2,
        effective_samples=200,
    )
    sampler = run(info)[1]
    x, y, z = steps(sampler, "x", "y", "z")
    # An exponential's upper limit takes 5.5 times the samples of a Gaussian's.
    assert sampler.converged and 4 * 200 < x.size < 4000
    assert follows(x, stats.expon(scale=0.2).cdf) and follows(z, stats.norm(3, 2**0.5).cdf)
    assert follows(y - 5 * x, stats.norm(0, 0.1 * 2**0.5).cdf)
    assert [sampler.minimum[p] for p in "xyz"] == pytest.approx([0, 0, 3], abs=1e-3)


def test_a_wrong_surrogate_costs_only_time(monkeypatch):
    class Wrong(training.Surrogate):
        def __call__(self, x):
            return -0.7 * np.sum((x - 0.5) ** 2), -1.4 * (x - 0.5)

        def fit(self, rows):
            pass

    monkeypatch.setattr(training, "Surrogate", Wrong)
    monkeypatch.setattr(exploration.IndependentDraws, "propose", lambda self, x: None)
    sampler = run(toy("lambda x: -x**2 / 2", {"x": between(-9, 9)}, effective_samples=300))[1]
    assert sampler.converged and follows(*steps(sampler, "x"), stats.norm.cdf, 300)


def test_a_flat_top_in_many_dimensions_is_walked_with_the_users_steps(caplog):
    names = [f"p{i}" for i in range(10)]
    box = {"external": lambda **x: 0 if max(map(abs, x.values())) < 1e-3 else -np.inf}
    params = {name: between(-5, 5, ref=0.0, proposal=5e-4) for name in names}
    info = toy(box | {"input_params": names}, params, max_samples=300, learn_proposal=False)
    sampler = run(info)[1]
    np.testing.assert_allclose(sampler.proposer.get_covariance(), 25e-8 * np.eye(10))
    assert steps(sampler, *names).std() == pytest.approx(1e-3 / np.sqrt(3), rel=0.15)
    assert "random walk" in caplog.text


TWO_PEAKS = "lambda x: np.logaddexp(np.log(7) - 50 * (x - 3) ** 2, -50 * (x + 3) ** 2 / 9)"


def test_a_second_peak_is_found_and_gets_its_share(caplog):
    sampler = run(toy(TWO_PEAKS, {"x": between(-6, 6, ref=3)}, effective_samples=600))[1]
    assert sampler.converged and "several peaks" in caplog.text
    mixture = lambda x: 0.7 * stats.norm.cdf(x, 3, 0.1) + 0.3 * stats.norm.cdf(x, -3, 0.3)  # noqa: E731
    assert follows(*steps(sampler, "x"), mixture, 600)


def test_a_chain_that_misses_a_peak_does_not_converge(monkeypatch, caplog):
    monkeypatch.setattr(fast_sampler, "propose_jump", lambda *_: None)
    monkeypatch.setattr(exploration.IndependentDraws, "propose", lambda self, x: None)
    options = {"effective_samples": 10, "Rminus1_stop": 1, "Rminus1_cl_stop": 2, "max_samples": 200}
    far = TWO_PEAKS.replace("- 3)", "- 300)").replace("+ 3)", "+ 300)")
    assert not run(toy(far, {"x": between(-600, 600, ref=300)}, **options))[1].converged
    assert "not converged: no chain has reached" in caplog.text


def test_a_chain_that_misses_a_tail_does_not_converge(monkeypatch, caplog):
    def stay_low(self, accepted, x, result):
        MCMC.process_accept_or_reject(self, accepted and x[0] < 1, x, result)

    monkeypatch.setattr(FastSampler, "process_accept_or_reject", stay_low)
    options = {"effective_samples": 150, "Rminus1_stop": 1, "max_samples": 500}
    assert not run(toy("lambda x: -x**2 / 2", {"x": between(-9, 9)}, **options))[1].converged
    assert "too little of a tail or ridge with x above 0.9" in caplog.text


@pytest.mark.parametrize("lost", ["c.covmat", "c.peaks"])
def test_a_resumed_chain_keeps_a_peak_that_no_climb_would_find(lost):
    """Half of the posterior is a needle at `ref`. Released chains have no file of peaks."""
    needle = "lambda x, y: np.logaddexp(-(x*x + y*y) / 2, 9.21 - ((x-8)**2 + (y-8)**2) / 2e-4)"
    params = {name: between(-9, 9, ref=8, proposal=0.01) for name in "xy"}
    run(toy(needle, params, max_samples=60) | {"output": "c"})
    header, *rows = Path("c.1.txt").read_text().splitlines()
    rows.sort(key=lambda row: -float(row.split()[2]))
    Path("c.1.txt").write_text("\n".join([header, *rows, ""]))
    Path(lost).write_text("")
    sampler = run(toy(needle, params, max_samples=300) | {"output": "c"}, resume=True)[1]
    assert np.mean(steps(sampler, "x")[0, -200:] > 7) == pytest.approx(0.5, abs=0.2)


def test_a_periodic_peak_and_a_prior_that_diverges(caplog):
    params = {"phase": between(-np.pi, np.pi, periodic=True), "x": between(0, 1)}
    info = toy("lambda phase, x: -6 * np.cos(phase)", params, effective_samples=200)
    sampler = run(info | {"prior": {"root": "lambda x: -np.log(x) / 2"}})[1]
    phase, x = steps(sampler, "phase", "x")
    assert sampler.converged and "several peaks" not in caplog.text
    assert follows(phase % (2 * np.pi) - np.pi, stats.vonmises(6).cdf, 200)
    assert np.abs(phase).max() <= np.pi and follows(x, np.sqrt, 200)


def test_a_prior_with_no_variance_is_sampled_and_a_cusp_is_named():
    info = toy("lambda x: -x**2 / 2", {"x": {"prior": {"dist": "cauchy"}}}, max_samples=20)
    assert len(run(info)[1].samples()) == 20
    info = toy("lambda x: -x**2 / 2", {"x": between(-6, 6)}, max_samples=20)
    info["prior"] = {"cusp": "lambda x: -np.log(abs(x) + 1e-300) / 2"}
    with pytest.raises(LoggedError, match="seems to diverge"):
        run(info)


def test_the_options_of_mcmc_act_or_draw_a_warning(caplog):
    def sampled(**options):
        info = toy("lambda x: -x**2 / 2", {"x": between(-9, 9, proposal=0.1)}, max_samples=60)
        info["sampler"][FAST] |= {"learn_every": 30} | options
        sampler = run(info)[1]
        return sampler.Rminus1_last, sampler.proposer.get_covariance().item()

    assert sampled()[1] > 0.3
    assert sampled(learn_proposal_Rminus1_min=5)[1] == pytest.approx(0.01)
    unlearnt = sampled(learn_proposal_Rminus1_max_early=0, check_every=5)
    assert unlearnt[1] == pytest.approx(0.01) and "check_every has no effect" in caplog.text
    assert sampled(learn_proposal_Rminus1_max_early=0, Rminus1_single_split=9)[0] > unlearnt[0]


def test_a_best_fit_is_replaced_only_by_a_better_one():
    info = toy("lambda x: -(x - 1)**2 / 2", {"x": between(-9, 9)}, max_samples=20)
    info["output"] = "folder/"
    run(info | {"sampler": {"minimize": {"method": "scipy", "best_of": 1}}})
    minimised = Path("folder/minimum.txt").read_text()
    run(info)
    assert Path("folder/minimum.txt").read_text() == minimised
    # The same file now belongs to another posterior.
    Path("folder/1.txt").unlink()
    Path("folder/updated.yaml").unlink()
    run(info | {"likelihood": {"toy": "lambda x: -(x - 3)**2 / 2"}})
    assert np.loadtxt("folder/minimum.txt")[2] == pytest.approx(3, abs=0.01)
    assert Path("folder/previous.minimum.txt").read_text() == minimised
    assert [path.name for path in Path().iterdir()] == ["folder"]


@pytest.mark.parametrize("sampler", [FastSampler, NestedSampler])
def test_each_sampler_cites_what_it_describes(sampler):
    keys = re.findall(r"\\cite\{(.*?)\}", sampler.get_desc())
    assert keys and keys == re.findall(r"@\w+\{(.*),", sampler.get_bibtex())


def test_files_seeds_resuming_and_post():
    def info(size):
        params = {"x": between(-9, 9), "twice": {"derived": "lambda x: 2 * x"}}
        return toy("lambda x: -(x - 1)**2 / 2", params, effective_samples=size) | {"output": "c"}

    run(info(150))
    first = Path("c.1.txt").read_text()
    run(info(150), force=True)
    assert Path("c.1.txt").read_text() == first
    assert yaml_load_file("c.checkpoint")["sampler"][FAST]["converged"]
    Path("c.1.txt").write_text(first + "   1   3.4")
    run(info(500), resume=True)
    samples = loadMCSamples("./c", no_cache=True)
    assert Path("c.1.txt").read_text().startswith(first) and samples.numrows > first.count("\n")
    # Each accepted point is new, though the seed is the old one.
    assert np.sum(np.diff(np.sort(samples["x"])) < 1e-7) < 3
    np.testing.assert_allclose(samples["twice"], 2 * samples["x"], rtol=1e-6)
    assert samples.getBestFit().parWithName("x").best_fit == pytest.approx(1, abs=1e-3)
    post = {"suffix": "p", "add": {"likelihood": {"more": "lambda x: -x**2 / 2"}}}
    moved = run({"output": "c", "post": post, "debug": 30})[1].samples()[0]
    assert moved.mean()[0] == pytest.approx(0.5, abs=0.12)
    with pytest.raises(LoggedError, match="effective_samples"):
        run(info(0), force=True)


@pytest.mark.parametrize(("sampler", "ranks"), [(FAST, 1), (FAST, 2), (NESTED, 2)])
def test_a_killed_chain_resumes(sampler, ranks):
    command = [sys.executable, "-m", "cobaya", "run", "run.yaml"]
    info = cobaya_info({"L_max": 3})
    info["params"]["b_v"] = between(0, 3)
    if ranks > 1:
        pytest.importorskip("mpi4py")
        mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
        command = [mpirun or pytest.skip("no mpirun"), "-n", "2", *command]
        info = toy("lambda x: -x**2 / 2", {"x": between(-9, 9)})
    options = {"seed": 1, "output_every": 50}
    chain = watched = Path(f"c.{ranks}.txt")
    if sampler == NESTED:
        pytest.importorskip("nautilus")
        options = {"seed": 1, "n_live": 200, "n_networks": 0, "checkpoint_every": 0}
        chain = Path("c.1.txt")
        watched = Path("c.nautilus.h5")
    # Cobaya would spend most of the test on compiling, if numba is installed.
    settings = os.environ | {"NUMBA_DISABLE_JIT": "1"}

    def start(size, *flags):
        block = {sampler: options | {"effective_samples": size}}
        Path("run.yaml").write_text(yaml_dump(info | {"sampler": block, "output": "c"}))
        return subprocess.Popen([*command, *flags], env=settings, start_new_session=True)

    process = start(1e9)
    while process.poll() is None and not (watched.exists() and watched.stat().st_size > 5000):
        time.sleep(0.05)
    assert process.poll() is None
    # mpirun passes a termination on to its ranks; they would outlive a SIGKILL to it.
    os.killpg(process.pid, signal.SIGTERM if ranks > 1 else signal.SIGKILL)
    process.wait()
    first = chain.read_text().rpartition("\n")[0] if chain.exists() else ""
    assert start(300, "--resume").wait() == 0
    assert chain.read_text().startswith(first) and len(np.loadtxt(chain)) > first.count("\n")
    assert yaml_load_file("c.checkpoint")["sampler"][sampler]["converged"]
    if sampler == NESTED:
        expected = np.log(np.sqrt(2 * np.pi) / 18)
        assert yaml_load_file("c.logZ")["logZ"] == pytest.approx(expected, abs=0.1)


def test_our_likelihood_against_a_grid(mock_file, capsys):
    """With an external likelihood on top, and a prior that reaches where the model rejects."""
    info = cobaya_info({"data": mock_file, "L_max": 5})
    info["likelihood"]["other"] = "lambda b_v, noise_scale: -2 * (b_v - noise_scale) ** 2"
    info["params"] |= {"b_v": between(0, 4), "noise_scale": between(-1, 4)}
    sampler = run(info | {"sampler": {FAST: {"seed": 1}}})[1]
    b, noise = np.linspace(0.4, 2.2, 46), np.linspace(0.3, 3, 55)
    log_p = np.array([[sampler.model.logpost([x, y]) for y in noise] for x in b])
    density = np.exp(log_p - log_p.max())
    for axis, grid, values in zip(
        (1, 0), (b, noise), steps(sampler, "b_v", "noise_scale"), strict=True
    ):
        mass = density.sum(axis) / density.sum()
        assert mass[[0, -1]].max() < 1e-3
        assert follows(values, lambda x, g=grid, m=mass: np.interp(x, g, np.cumsum(m) - m / 2))
    assert sampler.converged and values.size < 3000
    assert 0 <= -sampler.minimum["minuslogpost"] - log_p.max() < 0.05


def nested(**options):
    """x has a Gaussian prior, so its posterior is 1 ± 1 / √2. A third of y's range is rejected."""
    pytest.importorskip("nautilus")
    params = {
        "x": {"prior": {"dist": "norm", "loc": 0, "scale": 1}},
        "y": between(0, 3),
        "s": {"derived": "lambda x, y: x + y"},
    }
    return {
        "likelihood": {"toy": "lambda x, y: -(x - 2)**2 / 2 if y < 2 else -np.inf"},
        "params": params,
        "sampler": {NESTED: {"seed": 1, "n_live": 200, "n_networks": 0} | options},
        "output": "c",
        "debug": 30,
    }


def test_the_nested_sampler_gives_the_evidence_and_a_chain_that_others_read(caplog):
    stopped = run(nested(max_evaluations=500))[1]
    assert not stopped.converged and "not converged" in caplog.text
    assert not Path("c.logZ").exists()
    with h5py.File("c.nautilus.h5") as file:
        assert file["sampler"].attrs["n_like"] == 500
    products = run(nested(), resume=True)[1].products()
    assert products["logZ"] == pytest.approx(np.log(2 / 3 / np.sqrt(2)) - 1, abs=0.07)
    assert 0 < products["logZstd"] < 0.04
    assert yaml_load_file("c.logZ")["logZ"] == products["logZ"]

    for samples in (loadMCSamples("./c", no_cache=True), load_chain("c").samples):
        assert [samples.mean("x"), samples.std("x")] == pytest.approx([1, 0.5**0.5], abs=0.06)
        np.testing.assert_allclose(samples["s"], samples["x"] + samples["y"], atol=1e-6)
    post = {"suffix": "p", "add": {"likelihood": {"more": "lambda x: -x**2 / 2"}}}
    moved = run({"output": "c", "post": post, "debug": 30})[1].samples()[0]
    assert moved.mean()[0] == pytest.approx(2 / 3, abs=0.06)

    again = [run(nested(max_evaluations=300), force=True)[1].logZ for _ in range(2)]
    assert again[0] == again[1] and not Path("c.logZ").exists()


def test_the_nested_sampler_names_what_it_cannot_do(monkeypatch):
    with pytest.raises(LoggedError, match=r"`prior` block \(cut\).*Move"):
        run(nested() | {"prior": {"cut": "lambda x: -x**2"}}, force=True)
    with pytest.raises(LoggedError, match="n_live"):
        run(nested(n_live=10), force=True)
    with pytest.raises(LoggedError, match="zero at all"):
        run(nested() | {"likelihood": {"toy": "lambda x, y: -np.inf"}}, force=True)
    info = nested()
    monkeypatch.setitem(sys.modules, "nautilus", None)
    with pytest.raises(LoggedError, match=r"recco_like\[nested\]"):
        run(info, force=True)
