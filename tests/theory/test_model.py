from itertools import accumulate

import camb
import numpy as np
import pytest
from helpers import SMALL, error_over_diagonal

from recco_like import Experiment, InputError, Model, UnphysicalError
from recco_like.forecast.constraints import Forecast
from recco_like.numerics import diagonals, sandwich
from recco_like.theory.covariance.prediction import joint_covariance
from recco_like.theory.spectra.fields import tsz_spectrum

NOISE_TERMS = ("n0", "fine", "cross", "cal", "lensing", "other_velocity")
POINT = {"electron_A": 0.4, "photoz_sigma0": 0.03, "b_v_1": 0.7, "noise_scale": 1.2, "fNL": 20.0}


def test_basis_and_sums(small):
    p = small.predict(12)
    assert p.L.tolist() == list(range(1, 13)) and p.z_edges[[0, -1]].tolist() == [0.2, 1.5]
    assert tuple(p.noise) == NOISE_TERMS
    assert (
        p.velocity.shape
        == p.response.shape
        == p.galaxy.shape
        == p.galaxy_velocity.shape
        == (12, 3, 3)
    )
    np.testing.assert_allclose(diagonals(p.response), 1)
    # The cells' edges follow from their centres, and include those of the bins.
    edges = np.array([*accumulate(p.chi, lambda edge, centre: 2 * centre - edge, initial=0)])
    ends = small.fiducial.cosmology.chi(p.z_edges)
    inside = (p.chi[:, None] > ends[:-1]) & (p.chi[:, None] < ends[1:])
    np.testing.assert_allclose(p.kernel * np.diff(edges) @ inside, p.response[0], atol=1e-9)
    # The three parts of the velocity's power are made apart from the one that a fit uses.
    whole = small.pipeline(12).covariance(*small.evaluate(12, False, {}), ["signal"])
    assert error_over_diagonal(p.signal + p.noise["fine"] + p.noise["cross"], whole) < 1e-9
    np.testing.assert_allclose(p.total, small.predict(33).total[:12], rtol=1e-10)


@pytest.mark.parametrize("terms", [NOISE_TERMS, ("n0", "fine"), ("n0", "cal")])
@pytest.mark.parametrize("field", ["radial", "transverse"])
def test_the_samplers_path_equals_predict(field, terms):
    model, galaxies = (
        Model(Experiment.load(SMALL, field=field), noise_terms=terms),
        field == "radial",
    )
    fiducial, prediction = model.fiducial, model.predict(45, **POINT)
    pipeline, values = model.pipeline(45, galaxies), fiducial.values | POINT
    matrices = pipeline.terms(
        pipeline.response(pipeline.structure(fiducial.cosmology), values), values
    )
    expected = joint_covariance(prediction) if galaxies else prediction.total
    assert tuple(prediction.noise) == terms
    assert error_over_diagonal(np.tensordot(pipeline.multipole_basis, matrices, 1), expected) < 1e-6


def test_the_matter_power_against_pyccl(small):
    """Below k = 0.005/Mpc, pyccl keeps a one-halo term that breaks the conservation of mass."""
    pyccl = pytest.importorskip("pyccl")
    e, halos, mass = small.experiment, pyccl.halos, {"mass_def": "200m"}
    h, k, z = e.H0 / 100, np.geomspace(0.005, 20, 13), np.array([2, 1, 0.5, 0])
    other = pyccl.Cosmology(
        Omega_c=e.omch2 / h**2,
        Omega_b=e.ombh2 / h**2,
        h=h,
        n_s=0.93,
        A_s=e.As,
        m_nu=e.mnu,
        mass_split="single",
        # Or else pyccl would lower it, for every later test too.
        extra_parameters={"camb": {"AccuracyTarget": getattr(camb.config, "AccuracyTarget", 0)}},
    )
    calculator = halos.HMCalculator(
        mass_function=halos.MassFuncTinker10(**mass, norm_all_z=True),
        halo_bias=halos.HaloBiasTinker10(**mass),
        **mass,
    )
    profile = halos.HaloProfileNFW(**mass, concentration=halos.ConcentrationDuffy08(**mass))
    expected = halos.halomod_power_spectrum(other, calculator, k, 1 / (1 + z), profile)
    np.testing.assert_allclose(small.power("matter", "matter", k, z, ns=0.93), expected, rtol=0.02)


def test_spectra_at_a_point_are_limber_integrals_of_the_power(small):
    point = {"electron_A": 0.3, "hod_satellites": 1.5, "pressure_scale": 0.5}
    cone, windows = small.fiducial.sky.fields.cone, small.fiducial.sky.samples.windows[0]
    nodes, ell = np.linspace(0.02, 0.79, 30), 1500
    k = (ell + 0.5) / cone.cosmology.chi(nodes)
    # σ_T / m_e c² is 4.017e-6 / Mpc for each eV/cm³, and a comoving Mpc is shorter by 1 + z.
    compton = 4.017e-6 / (1 + nodes) * tsz_spectrum(small.experiment.bands.frequency[0])
    for field, name, weight in (
        ("galaxies", "galaxies", np.interp(nodes, cone.grid.z, windows / cone.dchi)),
        ("tsz", "pressure", compton),
    ):
        power = small.power(name, "galaxies", k, nodes, **point).diagonal()
        integrand = weight * power * np.interp(nodes, cone.grid.z, windows / cone.dchi)
        expected = np.trapezoid(integrand * (k / (ell + 0.5)) ** 2, cone.cosmology.chi(nodes))
        found = small.spectrum(field, "galaxies", **point)[ell, 0, 0]
        assert found == pytest.approx(expected, rel=0.01, abs=0)
    with pytest.raises(InputError, match="did you mean 'electrons'"):
        small.power("electron", "matter", 1, 1)
    with pytest.raises(InputError, match="k must be"):
        small.power("matter", "matter", [0, 1], 1)


def test_weights_are_frozen(small):
    fiducial, moved = small.predict(5), small.predict(5, electron_A=0, H0=72.0, photoz_sigma0=0.03)
    np.testing.assert_array_equal(moved.noise["n0"], fiducial.noise["n0"])
    np.testing.assert_array_equal(moved.z_edges, fiducial.z_edges)
    assert (np.diag(small.predict(5, electron_A=0).response[0]) > 1).all()


def test_amplitudes_scale_their_own_terms(small):
    base, scaled = (
        small.predict(5),
        small.predict(5, b_v=0.5, b_v_2=3.0, noise_scale=2.0, cal_variance=3e-4),
    )
    gain = np.array([0.5, 0.5, 1.5])
    np.testing.assert_allclose(scaled.response, gain[:, None] * base.response)
    for name, factor in {"cross": np.outer(gain, gain), "n0": 2, "cal": 3, "lensing": 1}.items():
        np.testing.assert_allclose(scaled.noise[name], factor * base.noise[name], rtol=1e-9)


def test_the_calibration_field_is_one_shared_mode(small):
    extra = joint_covariance(small.predict(8, cal_variance=1.0)) - joint_covariance(
        small.predict(8, cal_variance=0)
    )
    sigma = np.sqrt(diagonals(extra))
    np.testing.assert_allclose(np.abs(extra) / sigma[:, None] / sigma[:, :, None], 1, rtol=1e-6)
    field = (
        small.predict(60, cal_variance=1.0).galaxy[:, 0, 2]
        - small.predict(60, cal_variance=0).galaxy[:, 0, 2]
    )
    monopole = field[0] * np.exp(0.01)
    assert ((2 * np.arange(1, 61) + 1) @ field + monopole) / (4 * np.pi) == pytest.approx(
        1, rel=1e-6
    )


def test_vary_noise_follows_the_halo_model(small):
    varying, fixed = Model(small.experiment, vary_noise=True), small.predict(2).noise["n0"]
    np.testing.assert_allclose(varying.predict(2).noise["n0"], fixed, rtol=1e-10)
    assert (diagonals(varying.predict(2, logA=3.3).noise["n0"]) > 1.05 * diagonals(fixed)).all()


def test_debiasing(small):
    prediction = small.predict(5)
    debiased = prediction.debiased()
    np.testing.assert_allclose(debiased.signal, prediction.velocity, rtol=1e-8)
    np.testing.assert_allclose(
        sandwich(prediction.response, debiased.total), prediction.total, rtol=1e-8
    )
    with pytest.raises(InputError, match="condition number"):
        Model(Experiment.load("so_unwise", n_bins=16)).predict(2).debiased()


def test_tomographic_kernels_integrate_to_one():
    prediction = Model(Experiment.load("act_desi_lrg")).predict(2)
    np.testing.assert_allclose(np.trapezoid(prediction.kernel, prediction.chi), 1, rtol=1e-4)


@pytest.mark.parametrize(
    "option",
    [
        {"gas_profile": "SH"},
        {"gas_cut": "R200c"},
        {"electron_fraction": 0.5},
        {"ell_min": 500},
        {"weighted_windows": False},
        {"linear_bias": (1, 1)},
        {"galaxy_density": 4},
        {"nz_smail": (2, 1, 0.4)},
        {"redshift_space": False},
        {"magnification_slope": 1},
        {"instrument": "planck"},
        {"channel": 145},
        {"foregrounds": []},
        {"cib_model": "planck"},
        {"cib_flux_cut": 0.1},
        {"cib_shot_noise": False},
        {"reionisation_ksz": 3},
    ],
    ids=str,
)
def test_every_option_does_something(small, option):
    changed = joint_covariance(Model(Experiment.load(SMALL, **option)).predict(3))
    assert 1e-4 < error_over_diagonal(changed, joint_covariance(small.predict(3))) < np.inf


def test_a_noise_curve_stands_in_for_the_instrument(tmp_path):
    single = Model(Experiment.load(SMALL, channel=145, foregrounds=[]))
    noise = single.fiducial.sky.budget["noise"] * 2.7255e6**2
    np.savetxt(tmp_path / "noise.txt", np.c_[np.arange(noise.size), noise][2:])
    from_file = Model(Experiment.load(SMALL, cmb_noise_file=tmp_path / "noise.txt"))
    np.testing.assert_allclose(from_file.predict(3).total, single.predict(3).total, rtol=1e-8)


@pytest.mark.parametrize(
    ("parameters", "error", "cause"),
    [
        ({"electron_a": 1}, InputError, "did you mean 'electron_A'"),
        ({"b_v_3": 1}, InputError, "b_v_3"),
        ({"omk": 0.01}, InputError, "flat"),
        ({"ns": np.nan}, InputError, "ns"),
        ({"L_max": 301}, InputError, "lower it to 300"),
        ({"photoz_sigma0": -0.01}, UnphysicalError, "photoz_sigma0"),
        ({"omch2": -0.1}, UnphysicalError, "omch2"),
    ],
)
def test_bad_parameters(small, parameters, error, cause):
    with pytest.raises(error, match=cause):
        small.predict(**parameters)


def test_bins_without_galaxies_are_refused():
    with pytest.raises(InputError, match="z_min and z_max"):
        Model(Experiment.load("so_unwise", z_max=5.0, ell_max=2000))


def test_fisher_errors_in_closed_form(small):
    model = Model(small.experiment, noise_terms=["n0", "fine", "cross"])
    forecast = Forecast(model, L_max=20, f_sky=0.5, parameters=["b_v"])
    # The power goes as b_v², so its error is half that of the amplitude.
    assert forecast.constraints(False).errors["b_v"] == pytest.approx(
        0.5 / forecast.significance(), rel=1e-4
    )
    joint = Forecast(small, L_max=20, parameters=["fNL"], galaxies=True)
    errors = {s: joint.constraints(False, s).errors["fNL"] for s in ("all", "gg", "gv")}
    assert errors["all"] < min(errors["gg"], errors["gv"])
    assert (forecast.cleaning_gain() > 0.999).all()


def test_with_one_galaxy_map_the_bias_belongs_to_the_velocity_bin():
    model = Model(Experiment.load("so_unwise", n_bins=3, ell_max=2000))
    np.testing.assert_allclose(
        model.predict(2, b_v_1=0.5).response, model.predict(2).response * [1, 0.5, 1]
    )


def test_planck_is_not_applied_beyond_lcdm(small):
    forecast = Forecast(small, L_max=5, parameters=["ns", "w"])
    assert forecast.constraints(True).errors == forecast.constraints(False).errors
