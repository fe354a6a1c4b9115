import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from cobaya import run
from cobaya.yaml import yaml_dump
from helpers import SMALL, cobaya_info

from recco_like.cli import main
from recco_like.io.healpix import open_maps
from recco_like.io.velocity_maps import VelocityMaps

TINY = ["so_lsst", "--set", "n_bins=2", "z_max=0.8", "ell_max=128"]
BIN = Path(sys.executable).parent


def command(*words):
    assert main([str(word) for word in words]) == 0


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("small.yaml").write_text(yaml_dump(SMALL))
    return "small.yaml"


def test_mocks_are_seeded_and_never_overwritten(experiment, capsys):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        command(
            "mock",
            experiment,
            "--nside",
            8,
            "--seed",
            seed,
            "--mask",
            "so",
            "--output",
            f"{name}.fits",
        )
    a, b, c = (Path(f"{name}.fits").read_bytes() for name in "abc")
    assert a == b != c
    assert 0.4 < np.mean(hp.read_map("a.fits") != np.float32(hp.UNSEEN)) < 0.5
    assert main(["mock", experiment, "--output", "a.fits"]) == 1
    assert "a.fits exists" in capsys.readouterr().err and Path("a.fits").read_bytes() == a


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("forecast so_lst", "did you mean 'so_lsst'"),
        ("forecast small.yaml --set nbins=3", "did you mean 'n_bins'"),
        ("forecast small.yaml --L-max 400", "lower it to 300"),
        ("forecast small.yaml --free fNL", "--galaxies"),
        ("mock small.yaml --output a.fits --param b_v", "KEY=VALUE"),
        ("mock small.yaml --output a.fits --param noise_scale=-1", "outside its range"),
        ("mock small.yaml --output a.fits --mask small.yaml", "not a readable HEALPix"),
        ("mock small.yaml --output a.fits --band-width 3", "NAME.sacc"),
        ("simulate small.yaml --nside 64 --output sky", "too high"),
        (
            "reconstruct small.yaml --temperature t.fits --galaxies g.fits --output v.fits",
            "t.fits: no such file",
        ),
        ("bandpowers v.fits --realisations 3 --output b{}.sacc", "name of an input too"),
        ("input v.fits --output run.txt", "ends in .yaml"),
        ("plot chains/none", "no such file"),
    ],
)
def test_bad_input_gives_one_line(experiment, capsys, words, cause):
    assert main(words.split()) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("recco-like: error: ") and cause in last
    assert list(Path().iterdir()) == [Path(experiment)]


def test_forecast_chain_and_plot(experiment, capsys):
    """Cobaya reads the forecast's covmat, and the chain covers the truth with the Fisher error."""
    command("forecast", experiment, "--L-max", 12, "--free", "b_v", "noise_scale")
    assert len(list(Path("forecast").glob("*.png"))) == 4
    assert np.loadtxt("forecast/signal_to_noise.txt").shape == (12, 5)
    command("mock", experiment, "--nside", 8, "--param", "b_v=1.05", "--output", "v.fits")
    info = cobaya_info({"data": "v.fits"}, experiment=experiment)
    info["params"] |= {name: {"prior": {"min": 0.1, "max": 3}} for name in ("b_v", "noise_scale")}
    options = {
        "covmat": "forecast/proposal.covmat",
        "seed": 1,
        "max_samples": 1500,
        "Rminus1_stop": 0,
    }
    run(info | {"sampler": {"mcmc": options}, "output": "chains/c"})

    command("plot", "chains/c", "--goodness-of-fit", "--simulations", 50)
    rows = [line.split() for line in Path("chains/c_limits.txt").read_text().splitlines()[2:]]
    limits = {row[0]: (float(row[1]), float(row[2]), row[-1]) for row in rows}
    mean, sd, true = limits["b_v"]
    assert true == "1.05" and abs(mean - 1.05) < 3 * sd
    fisher = np.sqrt(np.loadtxt("forecast/proposal.covmat")[1, 1])
    assert limits["noise_scale"][1] == pytest.approx(fisher, rel=0.2)
    assert Path("chains/c_triangle.png").exists() and Path("chains/c_fit.png").exists()
    assert "fit: p = " in capsys.readouterr().out


def test_simulate_and_reconstruct(experiment, capsys, monkeypatch):
    simulate = ["simulate", *TINY, "--nside", 64, "--slice-width", 400, "--realisations", 3]
    command(*simulate, "--output", "serial")
    for rank in (1, 0):
        monkeypatch.setenv("PMI_RANK", str(rank))
        monkeypatch.setenv("PMI_SIZE", "2")
        command(*simulate, "--output", "ranks")
        assert len(list(Path("ranks").iterdir())) == (1 if rank else 3)
    for path in Path("serial").rglob("*.fits"):
        assert path.read_bytes() == Path("ranks", *path.parts[1:]).read_bytes()

    Path("ranks/0002/velocity.fits").unlink()
    capsys.readouterr()
    command(*simulate, "--output", "ranks")
    assert capsys.readouterr().out.splitlines() == [
        "ranks/0000 is already finished",
        "Wrote ranks/0002",
    ]
    assert main([*map(str, simulate), "--output", "ranks", "--seed", "8"]) == 1

    inputs = [
        word
        for name in ("temperature", "galaxies")
        for word in (f"--{name}", f"serial/0000/{name}.fits")
    ]
    extras = ["--truth", "serial/0000/velocity.fits", "--components", "pc.fits", "--keep-galaxies"]
    command("reconstruct", *TINY, *inputs, *extras, "--output", "v.fits")
    file = open_maps("v.fits")
    assert file.columns == ("VELOCITY_0", "VELOCITY_1", "GALAXY_0", "GALAXY_1")
    assert file.record.experiment["ell_max"] == 128 and Path("v.png").exists()
    # The components have unit noise, and at this low ell_max next to no signal.
    assert hp.anafast(open_maps("pc.fits").read()[1], lmax=30)[5:].mean() == pytest.approx(
        1, abs=0.25
    )


def test_an_ensemble_is_shared_among_ranks(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = ["mock", *TINY, "--nside", "4", "--realisations", "3", "--output"]
    assert main([*command, "v.fits"]) == 1 and "needs {}" in capsys.readouterr().err
    monkeypatch.setenv("PMI_SIZE", "2")
    for rank, count in enumerate((2, 3)):
        monkeypatch.setenv("PMI_RANK", str(rank))
        assert main([*command, "v{}.fits"]) == 0 and len(list(Path().glob("v000?.fits"))) == count
    assert len({VelocityMaps.read(path).maps[0, 0] for path in Path().glob("*.fits")}) == 3
