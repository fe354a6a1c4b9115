"""Check values were derived independently from the published fits, with massless neutrinos."""

from dataclasses import replace

import camb
import numpy as np
import pytest
from scipy.integrate import quad

from recco_like import Experiment, Model
from recco_like.constants import ARCMIN, MICROKELVIN
from recco_like.theory.cosmology.camb_solver import solve
from recco_like.theory.halos import cib, gas, halo_fields, hod, mass_function, profiles
from recco_like.theory.spectra.fields import tsz_spectrum

MASS = mass_function.mass_grid()
CHECK = {"H0": 68, "ombh2": 0.0226576, "omch2": 0.1206864, "As": 2.2e-9, "ns": 0.965, "mnu": 0}


def at(log_mass):
    return int(np.argmin(np.abs(np.log10(MASS) - log_mass)))


def population(*z, parameters=CHECK):
    return mass_function.halo_population(solve(parameters), np.array(z), MASS)


def galaxies_of(halos, nfw, density):
    centrals, satellites = hod.ThresholdHOD().occupation(halos, density, {})
    return halo_fields.galaxy_field(halos, nfw, centrals[None], satellites[None])


def lsst_density(halos):
    z, cosmology = halos.z, halos.cosmology
    n = 40 / 0.6 * (z / 0.3) ** 2 * np.exp(-z / 0.3) / ARCMIN**2
    return n * cosmology.hubble(z) / cosmology.chi(z) ** 2


def d_ell(spectrum, ell=3000):
    return spectrum[ell] * ell * (ell + 1) / (2 * np.pi * MICROKELVIN**2)


def test_rescaled_power_equals_a_run_of_camb():
    parameters = CHECK | {"As": 3e-9, "ns": 0.8}
    results = camb.get_results(camb.set_params(**parameters, redshifts=[0], kmax=2))
    power = results.get_matter_power_interpolator(False, hubble_units=False, k_hunit=False)
    k = np.geomspace(1e-3, 1, 10)
    np.testing.assert_allclose(solve(parameters).power(k, np.zeros(1))[0], power.P(0, k), rtol=2e-3)


def test_power_continues_past_the_solvers_range():
    results = camb.get_results(camb.set_params(**CHECK, redshifts=[0], kmax=20, WantCls=False))
    k, _, power = results.get_linear_matter_power_spectrum(hubble_units=False, k_hunit=False)
    ours = solve(CHECK).power(k, np.zeros(1))
    np.testing.assert_allclose(ours[:, k < 2], power[:, k < 2], rtol=3e-3)
    np.testing.assert_allclose(ours, power, rtol=0.02)
    assert solve(CHECK).fsigma8(0.0) == pytest.approx(results.get_fsigma8()[0], rel=2e-3)


@pytest.mark.parametrize(
    ("log_mass", "z", "expected"),
    [
        (12, 0, (1.810e-3, 0.7624, 11.066, 0.7523, 0.3107, 0.1913, 0.99620)),
        (14, 0, (2.479e-5, 1.6949, 7.621, 0.7097, 1.4423, 0.8707, 0.91394)),
        (13, 1, (1.721e-4, 1.8565, 4.560, 0.9191, 0.3347, 0.2999, 0.97780)),
    ],
)
def test_halo_check_values(log_mass, z, expected):
    halos = population(z)
    u = profiles.nfw_transform(halos, np.ones((1, 1)))[..., 0]
    radii = halos.r200m / (1 + z), halos.r200c / (1 + z)
    found = [
        x[0, at(log_mass)]
        for x in (halos.abundance, halos.bias, halos.concentration, halos.m200c / MASS, *radii, u)
    ]
    np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-2)
    np.testing.assert_allclose(found[2:], expected[2:], rtol=1e-3)


def test_multiplicity_check_values():
    found = mass_function.multiplicity(np.array([[1.0], [2.0]]), np.array([0.0, 1.0]))
    np.testing.assert_allclose(found[:, 0], [0.34972, 0.095648], rtol=1e-3)


def test_against_pyccl():
    ccl = pytest.importorskip("pyccl")
    halos, k = population(0.0, 1.0), np.geomspace(0.01, 10, 7)
    table_k, table_z = np.geomspace(1e-5, 1e3, 1200), np.linspace(3, 0, 31)
    linear = {
        "a": 1 / (1 + table_z),
        "k": table_k,
        "delta_matter:delta_matter": halos.cosmology.power(table_k, table_z),
    }
    cosmology = ccl.CosmologyCalculator(
        Omega_c=0.261, Omega_b=0.049, h=0.68, n_s=0.965, A_s=2.2e-9, pk_linear=linear
    )
    definition = {"mass_def": "200m"}
    function = ccl.halos.MassFuncTinker10(**definition, norm_all_z=True)
    bias, concentration = (
        ccl.halos.HaloBiasTinker10(**definition),
        ccl.halos.ConcentrationDuffy08(**definition),
    )
    nfw = ccl.halos.HaloProfileNFW(**definition, concentration=concentration)
    calculator = ccl.halos.HMCalculator(mass_function=function, halo_bias=bias, **definition)
    u = profiles.nfw_transform(halos, np.tile(k, (2, 1)))
    matter = halo_fields.mass_field(halos, u)
    one_halo = halo_fields.one_halo(halos, matter, matter, np.tile(k, (2, 1)))[0, 0]
    some = slice(at(10), at(14.6))
    for i, a in enumerate((1.0, 0.5)):
        np.testing.assert_allclose(
            halos.abundance[i, some], function(cosmology, MASS[some], a) / np.log(10), rtol=0.01
        )
        np.testing.assert_allclose(halos.bias[i, some], bias(cosmology, MASS[some], a), rtol=2e-3)
        np.testing.assert_allclose(
            u[i, some], nfw.fourier(cosmology, k, MASS[some], a) / MASS[some, None], rtol=2e-3
        )
        theirs = ccl.halos.halomod_power_spectrum(cosmology, calculator, k, a, nfw, get_2h=False)
        np.testing.assert_allclose(one_halo[i, 2:], theirs[2:], rtol=0.01)


def test_gas_check_values():
    x = np.array([0.5, 1])
    np.testing.assert_allclose(profiles.gas_density(x, 1e14, 0, "AGN"), [229.25, 46.955], rtol=1e-3)
    np.testing.assert_allclose(profiles.gas_density(x, 1e14, 0, "SH"), [288.19, 48.563], rtol=1e-3)
    assert profiles.gas_density(1, 1e13, 1, "AGN") == pytest.approx(37.421, rel=1e-3)
    for cut, expected in {
        "R200m": [0.8960, 0.3962, 0.1642],
        "R200c": [0.9537, 0.6505, 0.3051],
    }.items():
        u = profiles.gas_transform(population(0.0), np.array([[1.0, 3, 5]]), "AGN", cut)
        np.testing.assert_allclose(u[0, at(14)], expected, rtol=1e-3)


def test_gas_transform_matches_quadrature():
    halos, k, i = population(1.0), np.array([0.3, 4, 20, 60]), at(13)
    edge = halos.r200m[0, i] / halos.r200c[0, i]

    def integral(q):
        def integrand(x):
            return (
                x**2 * profiles.gas_density(x, halos.m200c[0, i], 1, "SH") * np.sinc(q * x / np.pi)
            )

        return quad(integrand, 0, edge, limit=200)[0]

    expected = [integral(q) / integral(0) for q in k * halos.r200c[0, i]]
    np.testing.assert_allclose(
        profiles.gas_transform(halos, k[None], "SH", "R200m")[0, i], expected, atol=2e-4
    )


@pytest.mark.parametrize("A", [0.0, 0.01, 0.37, 1.0, 2.6, 3.0])
def test_the_gas_family_matches_its_definition(A):
    halos, k = population(0.5), 1e-3 * np.exp(0.25 * np.arange(38))[None]
    electrons = gas.BoundGas(halos, k, "AGN", "R200m")
    scaled = k * max(A, 1e-9)
    ratio = profiles.gas_transform(halos, scaled, "AGN", "R200m") / profiles.nfw_transform(
        halos, scaled
    )
    direct = halo_fields.mass_field(halos, ratio * electrons.nfw)
    galaxies = galaxies_of(halos, electrons.nfw, lsst_density(halos))
    found, expected = (
        halo_fields.one_halo(halos, e, galaxies, k)
        for e in (halo_fields.mass_field(halos, electrons.profile(A)), direct)
    )
    np.testing.assert_allclose(found, expected, rtol=5e-3, atol=1e-5 * expected.max())


@pytest.mark.parametrize("change", [{"As": 3e-9, "ns": 1.0}, {"omch2": 0.14}, {"H0": 60}])
@pytest.mark.parametrize("profile", ["AGN", "SH"])
def test_kept_profiles_are_never_stale(change, profile):
    k = 1e-3 * np.exp(0.25 * np.arange(38))[None]
    gas.BoundGas(population(0.5), k, "AGN", "R200m")
    halos = population(0.5, parameters=CHECK | change)
    found = halo_fields.mass_field(halos, gas.BoundGas(halos, k, profile, "R200m").profile(1.0))
    direct = halo_fields.mass_field(halos, profiles.gas_transform(halos, k, profile, "R200m"))
    np.testing.assert_allclose(found.extended, direct.extended, rtol=1e-7)


@pytest.mark.parametrize(
    ("m200c", "z", "radius", "Y"), [(1e14, 0, 0.9761, 2.704e-6), (3e14, 0.5, 1.1713, 1.667e-5)]
)
def test_pressure_check_values(m200c, z, radius, Y):
    halos = replace(population(z), m200c=np.array([[m200c]]), r200c=np.array([[radius * (1 + z)]]))
    assert profiles.compton_transform(halos, np.array([[1e-5]])).item() / (
        1 + z
    ) ** 2 == pytest.approx(Y, rel=1e-3)
    np.testing.assert_allclose(
        tsz_spectrum(np.array([93, 143, 280])), [-1.5718, -1.0404, 1.0022], rtol=1e-3
    )


def test_hod_check_values():
    halos = population(0.5, 1.0)
    threshold = np.full(2, 10.5)
    np.testing.assert_allclose(
        hod.log_halo_mass(threshold[:, None], halos.z)[:, 0], [12.2069, 12.2108], atol=1e-4
    )
    centrals, each = hod.occupation(threshold, hod.log_stellar_mass(MASS, halos.z), MASS, halos.z)
    np.testing.assert_allclose(centrals[0, [at(12), at(13)]], [0.1938, 0.9879], rtol=1e-3)
    assert (centrals * each)[0, at(13)] == pytest.approx(0.6173, rel=1e-3)
    np.testing.assert_allclose(
        np.sum(halos.number * centrals * (1 + each), 1), [2.014e-3, 1.509e-3], rtol=0.01
    )


def test_the_threshold_follows_the_counts():
    halos = population(0.2, 0.5, 1, 1.5, 2, 3, 4, 5)
    threshold = hod.matched_threshold(
        halos, hod.log_stellar_mass(MASS, halos.z), lsst_density(halos)
    )
    np.testing.assert_allclose(
        threshold, [7.477, 8.108, 9.052, 9.571, 10.009, 10.388, 10.528, 10.578], atol=0.01
    )
    bias = galaxies_of(halos, np.ones((8, MASS.size, 1)), lsst_density(halos)).bias[0, :, 0]
    np.testing.assert_allclose(
        bias, [0.987, 1.071, 1.323, 1.789, 2.514, 4.61, 7.38, 10.67], rtol=0.01
    )


def test_spectra_against_the_papers_code(recco):
    halos = population(*recco["z_P"], parameters=CHECK | {"mnu": 0.06})
    wanted = (recco["k"] > 0.1) & (recco["k"] < 10)
    k = np.tile(recco["k"][wanted], (3, 1))
    nfw = profiles.nfw_transform(halos, k)
    parts = {
        "m": halo_fields.mass_field(halos, nfw),
        "e": halo_fields.mass_field(halos, profiles.gas_transform(halos, k, "AGN", "R200m")),
    }
    # That code reads its HOD thresholds from a table, which gives it more galaxies than n(z).
    own_density = np.interp(halos.z, recco["z_hod"], recco["nbar_g"])
    parts["g"] = galaxies_of(halos, nfw, own_density)
    for pair in ("mm", "ee", "ge", "gg"):
        a, b = (parts[name] for name in pair)
        power = halo_fields.two_halo_factor(a, b) * halos.cosmology.power(
            k, halos.z
        ) + halo_fields.one_halo(halos, a, b, k)
        np.testing.assert_allclose(power[0, 0], recco[f"P_{pair}"][:, wanted], rtol=0.05)


@pytest.mark.parametrize(
    ("name", "expected"), [("planck", [0.04708, 0.8192]), ("websky", [0.09310, 1.126])]
)
def test_cib_fluxes(name, expected):
    z = np.array([2.0])
    light = cib.luminosity(cib.CIB_MODELS[name], np.array([145.0, 353]), z, np.array([10**12.5]))
    np.testing.assert_allclose(
        1e3 * light.ravel() / (12 * np.pi * solve(CHECK).chi(z) ** 2), expected, rtol=2e-3
    )


@pytest.mark.parametrize(
    ("name", "clustered", "shot"),
    [("planck", [7.3, 69], [7.0, 65]), ("websky", [10.0, 81], [6.5, 54])],
)
def test_angular_check_values(tmp_path, name, clustered, shot):
    (tmp_path / "bands.txt").write_text("143 1 10\n150 1 10\n225 1 10\n")
    options = CHECK | {"n_bins": 2, "instrument_file": tmp_path / "bands.txt", "cib_model": name}
    plain = Model(Experiment.load(**options, cib_shot_noise=False, electron_fraction=0.88))
    full = Model(Experiment.load(**options, electron_fraction=0.679, gas_cut="R200c"))

    def infrared(sky):
        field = sky.field("cib")
        field = replace(field, windows=field.windows * (sky.fields.cone.grid.z < 6))
        return np.diag(d_ell(sky.every_ell(sky.fields.spectrum(field, field))))[1:]

    without, with_shot = (infrared(model.engine.fiducial.sky) for model in (plain, full))
    np.testing.assert_allclose(without, clustered, rtol=0.03)
    np.testing.assert_allclose(with_shot - without, shot, rtol=0.03)
    assert d_ell(plain.spectrum("tsz", "tsz"))[0, 0] == pytest.approx(12.6, rel=0.03)
    np.testing.assert_allclose(
        [d_ell(m.fiducial.sky.ksz) for m in (plain, full)], [3.35, 2.31], rtol=0.03
    )
