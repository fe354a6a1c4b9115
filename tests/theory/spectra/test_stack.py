"""Ejected gas, the HOD's freedom, and the stacked kSZ signal."""

import json
from pathlib import Path

import numpy as np
import pytest
from cobaya import LoggedError, get_model, run
from cobaya.yaml import yaml_load_file
from helpers import SMALL
from scipy.integrate import cumulative_trapezoid
from scipy.stats import ncx2, qmc

from recco_like import Experiment, InputError, Model
from recco_like.cli import main
from recco_like.io.stacks import read_stack
from recco_like.theory.halos import hod
from recco_like.theory.halos.mass_function import halo_population

RADII = np.array([1.0, 2.25, 4.0, 6.0])
ARCMIN = np.pi / 10800
LRG = {"base": "act_desi_lrg", "ell_max": 2000, "gas_model": "ejected"}
TWO = LRG | {"nz_gaussians": [[0.5, 0.06], [0.9, 0.08]], "galaxy_density": [0.02, 0.04]}


@pytest.fixture(scope="module")
def two():
    return Model(Experiment.load(TWO))


def in_aperture(distance, width):
    """(radius, ...) the disc less the ring, for a unit Gaussian at this distance; in radians."""
    theta = RADII.reshape(-1, *[1] * np.ndim(distance)) * ARCMIN
    inside = [ncx2.cdf(f * (theta / width) ** 2, 2, (distance / width) ** 2) for f in (1, 2)]
    return 2 * inside[0] - inside[1]


def real_space_stack(model, z, log_Mc, theta):
    """µK arcmin² around the galaxies at one redshift, by placing galaxies and electrons."""
    cosmology, at = model.engine.fiducial.cosmology, np.array([z])
    halos = halo_population(cosmology, at, np.geomspace(1e8, 1e16, 49))
    mass, number, bias, chi = halos.mass, halos.number[0], halos.bias[0], cosmology.chi(at)[0]
    stellar = hod.log_stellar_mass(mass, at)
    density = model.engine.fiducial.survey.density(at) * cosmology.hubble(at) / chi**2
    threshold = hod.matched_threshold(halos, stellar, density)
    centrals, satellites = (x[0] for x in hod.occupation(threshold, stellar, mass, at))
    share = number * centrals / np.sum(number * centrals * (1 + satellites))

    # Projected offsets (mass, point) as complex angles, drawn from each 3D profile.
    u = qmc.Sobol(8, seed=0).random(2048).T
    s = np.linspace(1e-5, 1, 3000)

    def offsets(profiles, u):
        inside = cumulative_trapezoid(profiles * s**2, s, initial=0)
        r = np.array([np.interp(u[0] * row[-1], row, s) for row in inside]) * halos.r200m.T / chi
        return r * np.sqrt(1 - u[1] ** 2) * np.exp(2j * np.pi * u[2])

    m, x = halos.m200c.T / 1e14, 2 * s * (halos.r200m / halos.r200c).T
    alpha, beta = 0.88 * m**-0.03 * (1 + z) ** 0.19, 3.83 * m**0.04 * (1 + z) ** -0.025
    bound = offsets(x**-0.2 * (1 + x**alpha) ** (-(beta - 0.2) / alpha), u[:3])
    cs = halos.concentration.T * s
    galaxy = offsets(1 / (cs * (1 + cs) ** 2), u[3:6])
    ejected = np.sqrt(-2 * np.log(u[6])) * np.exp(2j * np.pi * u[7]) * theta * halos.r200c.T / chi
    kept = 1 / (1 + (10**log_Mc / mass) ** 0.6)

    d = np.append(0, np.geomspace(0.05, 150, 400)) * ARCMIN
    point = in_aperture(d, 1.6 * ARCMIN / np.sqrt(8 * np.log(2)))

    def mean(table, offset):
        return np.array([np.interp(np.abs(offset), d, row).mean(axis=-1) for row in table])

    def around(table, place):
        return kept * mean(table, bound - place) + (1 - kept) * mean(table, ejected - place)

    volume = mass / (cosmology.omega_cold * cosmology.critical_density)
    one_halo = (around(point, 0) + satellites * around(point, galaxy)) @ (share * volume) / chi**2

    # Other haloes: the linear correlation function, summed along the line of sight.
    k, r = np.geomspace(1e-4, 300, 6000), np.geomspace(0.02, 300, 200)
    weight = k**3 * cosmology.power(k, at)[0] * np.gradient(np.log(k)) / (2 * np.pi**2)
    xi = (np.sinc(r[:, None] * k / np.pi) * np.exp(-((k * r[:, None] / 60) ** 2))) @ weight
    along = np.append(0, np.geomspace(0.005, 300, 400))
    projected = 2 * np.trapezoid(np.interp(np.hypot(d[:, None] * chi, along), r, xi), along)
    ring = np.exp(1j * np.pi * (np.arange(24) + 0.5) / 24)
    near = d < 14 * ARCMIN
    smeared = np.interp(np.abs(d[:, None, None] + d[near, None] * ring), d, projected).mean(-1)
    others = np.trapezoid((point * 2 * np.pi * d)[:, None, near] * smeared, d[near])
    electrons = number * bias * volume / np.sum(number * bias * volume)
    hosts = share * bias * satellites
    picked = np.searchsorted(np.cumsum(hosts) / hosts.sum(), np.roll(u[0], 7))
    satellite = galaxy[picked, np.arange(picked.size)]
    two_halo = around(others, 0) * (share @ bias) + around(others, satellite) * hosts.sum()

    electron_density = 0.88 * 11.230 * model.experiment.ombh2 * (1 + z) ** 2  # per m³
    depth = 6.6524587e-29 * electron_density * 3.0856776e22 * (one_halo + two_halo @ electrons)
    return 2.7255e6 * depth / ARCMIN**2


@pytest.mark.parametrize(("log_Mc", "theta"), [(8.0, 1.0), (15.0, 2.0)])
def test_the_stack_against_a_real_space_integral(two, log_Mc, theta):
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    stacks = [real_space_stack(two, 0.5 + 0.06 * x, log_Mc, theta) for x in nodes]
    speed = np.sqrt(two.fiducial.cosmology.velocity_variance(np.array([0.5])))
    expected = speed * (weights @ stacks) / weights.sum()
    found = two.stacked_ksz(RADII, gas_log_Mc=log_Mc, gas_theta=theta)[0]
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_no_ejection_is_battaglias_gas_and_mass_is_conserved(two):
    plain = Model(Experiment.load(TWO | {"gas_model": "battaglia"}))
    np.testing.assert_allclose(two.stacked_ksz(RADII, gas_log_Mc=8), plain.stacked_ksz(RADII), 5e-3)
    ratio = two.spectrum("optical_depth", "galaxies") / (
        plain.spectrum("optical_depth", "galaxies") + 1e-300
    )
    np.testing.assert_allclose(ratio[2:20, 0, 0], 1, atol=2e-3)
    assert ratio[2000, 0, 0] < 0.6


def test_the_stack_ignores_ell_max_and_takes_a_beam_table(two, tmp_path):
    deep = Model(Experiment.load(TWO, ell_max=500))
    np.testing.assert_allclose(deep.stacked_ksz(RADII), two.stacked_ksz(RADII), rtol=1e-10)
    ell = np.arange(0, 20001, 10)
    np.savetxt(
        tmp_path / "b.txt", np.c_[ell, np.exp(-((ell * 2.1 * ARCMIN) ** 2) / 16 / np.log(2))]
    )
    found = two.stacked_ksz(RADII, tmp_path / "b.txt")
    np.testing.assert_allclose(found, two.stacked_ksz(RADII, 2.1), rtol=1e-3)
    for radii, beam in (([0.0], 1.6), ([np.nan], 1.6), ("wide", 1.6), ([1], -1), ([1], 4.7e-4)):
        with pytest.raises(InputError, match=r"radii|beam"):
            two.stacked_ksz(radii, beam)


def test_completeness_is_a_denser_survey_thinned(small):
    thinned = Model(Experiment.load(SMALL, hod_completeness=0.5))
    dense = Model(Experiment.load(SMALL, galaxy_density=80))
    same = [one.spectrum("galaxies", "galaxies")[2:] for one in (thinned, dense)]
    np.testing.assert_allclose(*same, rtol=1e-6)
    noise = [one.engine.fiducial.sky.samples.shot_noise for one in (thinned, small)]
    np.testing.assert_allclose(*noise)


def test_a_list_gives_each_sample_its_parameter():
    model = Model(Experiment.load(TWO, hod_satellites=[1.0, 1.0]))
    change = model.stacked_ksz([3], hod_satellites_1=2) / model.stacked_ksz([3]) - 1
    assert change[1] > 0.03 and abs(change[0]) < 0.3 * change[1]
    with pytest.raises(InputError, match="hod_satellites needs a number, or a list"):
        Experiment.load(TWO, hod_satellites=[1.0, 1.0, 1.0])
    with pytest.raises(InputError, match="hod_completeness: input should be less than"):
        Experiment.load(TWO, hod_completeness=[1.0, 1.5])


COVARIANCE = 0.01 * (np.eye(4) + 0.5) * np.outer(RADII, RADII)


@pytest.fixture
def info(two, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = two.stacked_ksz(RADII, gas_log_Mc=14.8)
    np.savetxt("a.txt", np.c_[RADII, first, COVARIANCE], header="radius signal covariance")
    errors = np.sqrt(np.diag(COVARIANCE))
    np.savez("b_profile.npz", R=RADII, DESIxACT=second, errors_DESIxACT=errors)
    np.savez("b_correlation.npz", cor=COVARIANCE / np.outer(errors, errors))
    fixed = {f"nz_{name}_{i}": x for i in (0, 1) for name, x in (("shift", 0), ("stretch", 1))}
    return {
        "theory": {"camb": None, "recco_like.VelocityTheory": {"experiment": TWO}},
        "likelihood": {"recco_like.StackedKSZLikelihood": {"data": ["a.txt", "b_profile.npz"]}},
        "params": two.experiment.cosmology | fixed,
        "debug": 30,
    }


def test_the_likelihood_alone_and_beside_maps(two, info):
    point = {"gas_log_Mc": 15.0, "gas_theta": 2.0}
    misfit = two.stacked_ksz(RADII, **point) - two.stacked_ksz(RADII, gas_log_Mc=14.8)
    expected = -0.5 * np.sum(misfit.T * np.linalg.solve(COVARIANCE, misfit.T))
    value, derived = get_model(info).loglikes(point, as_dict=True)
    assert sum(value.values()) == pytest.approx(expected, rel=1e-3)
    response = two.predict(2, **point)
    integral = np.trapezoid(response.kernel[1], response.chi)
    assert derived["response_1"] == pytest.approx(integral, rel=1e-3)
    info["likelihood"]["recco_like.PCLikelihood"] = {"data": "asimov", "L_max": 8}
    assert get_model(info).loglikes(point)[0][0] == pytest.approx(expected, rel=1e-3)


def test_a_chain_is_drawn_against_its_data(info, capsys):
    run(info | {"sampler": {"mcmc": {"max_samples": 60, "seed": 1}}, "output": "c"})
    assert main(["plot", "c"]) == 0
    assert Path("c_stack.png").stat().st_size > 1e4 and "for 8 points" in capsys.readouterr().out


def test_a_missing_file_or_sample_stops_the_run(info):
    options = info["likelihood"]["recco_like.StackedKSZLikelihood"]
    for data, cause in (
        (["a.txt"], "1 files.*2 galaxy samples"),
        (["a.txt", "x.npz"], "x.npz.*2407.07152"),
    ):
        options["data"] = data
        with pytest.raises(LoggedError, match=cause):
            get_model(info)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"cov": COVARIANCE + np.triu(COVARIANCE, 1) / 10}, "not symmetric"),
        ({"cov": COVARIANCE - 0.03 * np.eye(4)}, "not positive"),
        ({"cov": np.outer(RADII, RADII)}, "not positive"),
        ({"theta_arcmins": RADII[::-1]}, "rise"),
        ({"prof": [1, 2, np.nan, 4]}, "not finite"),
        ({"prof": [1, 2]}, "differ in size"),
        ({"prof": np.array([{}] * 4)}, "cannot be read"),
    ],
)
def test_a_bad_profile_is_named(tmp_path, arrays, cause):
    np.savez(
        tmp_path / "p.npz", **{"theta_arcmins": RADII, "prof": RADII, "cov": COVARIANCE} | arrays
    )
    with pytest.raises(InputError, match=f"p.npz.*{cause}"):
        read_stack(tmp_path / "p.npz")


def test_errors_alone_are_not_taken_as_independent(tmp_path):
    np.savez(tmp_path / "p.npz", R=RADII, DESIxACT=RADII, errors_DESIxACT=RADII)
    with pytest.raises(InputError, match="correlation matrix"):
        read_stack(tmp_path / "p.npz")


def test_the_realistic_preset_fits_act_and_desi(outside, tmp_path, monkeypatch):
    model = Model(Experiment.load("act_desi_lrg_realistic", ell_max=1100))
    measured = json.loads((outside / "desi_act" / "combined_cls.json").read_text())
    power = model.spectrum("galaxies", "galaxies")[np.array(measured["ell"][1:]).astype(int)]
    for i, density in enumerate(model.experiment.galaxy_density):
        found = power[:, i, i] + ARCMIN**2 / density
        np.testing.assert_allclose(found, measured["cls_fid"][f"s0{i + 1}"][1:], rtol=0.07)
    info = yaml_load_file(str(Path(__file__).parents[3] / "yaml" / "act_desi_gas.yaml"))
    monkeypatch.chdir(tmp_path)
    Path("data").symlink_to(outside)
    cobaya = get_model({key: info[key] for key in ("theory", "likelihood", "params")})
    gas = {name: getattr(model.experiment, name) for name in ("gas_log_Mc", "gas_theta")}
    assert 36 < -2 * cobaya.loglike(gas)[0] < 50


def test_a_table_is_read_by_its_header(tmp_path):
    (tmp_path / "p.csv").write_text("cov_1;Signal;note;cov_0;R\n0.1;3;a;1;1.5\n2;4;b;0.1;2.5\n")
    stack = read_stack(tmp_path / "p.csv")
    assert (stack.radii.tolist(), stack.signal.tolist()) == ([1.5, 2.5], [3, 4])
    assert stack.covariance.tolist() == [[1, 0.1], [0.1, 2]]
    (tmp_path / "d.csv").write_text("theta_deg,signal,cov\n0.02,3,1\n")
    with pytest.raises(InputError, match="arcmin"):
        read_stack(tmp_path / "d.csv")
