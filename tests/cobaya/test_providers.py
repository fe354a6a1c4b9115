"""What we take from a provider is what it really used, and what we cannot honour is refused."""

import subprocess
import sys
from typing import ClassVar

import numpy as np
import pytest
from cobaya import Likelihood, LoggedError, Theory, get_model
from cobaya.theories.camb import CAMB
from helpers import SMALL, cobaya_info

from recco_like import Experiment, InputError
from recco_like.cobaya import boltzmann
from recco_like.constants import SPEED_OF_LIGHT
from recco_like.theory.cosmology.camb_solver import solve
from recco_like.theory.cosmology.state import Z_POWER

K = np.array([1e-5, 1e-3, 0.05, 1.0, 50.0])
BASE = {"H0": 68.0, "ombh2": 0.0224, "omch2": 0.12, "mnu": 0.0}
CLASS_BASE = {"H0": 68.0, "omega_b": 0.0224, "omega_cdm": 0.12}
BARYONS, COLD = 0.0224 / 0.68**2, 0.1424 / 0.68**2
QUICK = {"Transfer.high_precision": False, "AccuracyBoost": 0.6}


class Reader(Likelihood):
    """Reads the provider as VelocityTheory does, without the cost of a model."""

    stop_at_error = True

    def get_requirements(self):
        return boltzmann.requirements()

    def initialize_with_provider(self, provider):
        self.boltzmann = boltzmann.Boltzmann(provider, "fNL" in provider.model.input_params)

    def logp(self, **params):
        self.found = self.boltzmann.cosmology()
        return 0.0


def reading(theory, params, **likelihoods):
    likelihoods |= {"reader": Reader}
    return get_model({"theory": theory, "likelihood": likelihoods, "params": params, "debug": 30})


def read(theory, params):
    model = reading(theory, params)
    assert model.loglike({})[0] == 0
    return model.likelihood["reader"].found


def camb_with(**extra_args):
    return {"camb": {"extra_args": QUICK | extra_args}}


def classy_with(**extra_args):
    pytest.importorskip("classy")
    return {"classy": {"extra_args": {"non_linear": "none"} | extra_args}}


def power_law(As, ns, pivot=0.05, running=0.0, second=0.0):
    x = np.log(K / pivot)
    return As * (K / pivot) ** (ns - 1 + running * x / 2 + second * x**2 / 6)


def between(low, high):
    return {"prior": {"min": low, "max": high}}


@pytest.mark.parametrize(
    ("params", "extra_args", "expected"),
    [
        ({}, {}, power_law(2e-9, 0.96)),
        (
            {"As": 3e-9, "nrunrun": 0.003},
            {"ns": 0.9, "pivot_scalar": 0.002, "nrun": -0.02},
            power_law(3e-9, 0.9, 0.002, -0.02, 0.003),
        ),
    ],
)
def test_cambs_primordial_spectrum_however_it_is_given(params, extra_args, expected):
    found = read(camb_with(**extra_args), BASE | params)
    np.testing.assert_allclose(found.primordial.curvature(K), expected, rtol=1e-7)
    assert (found.omega_baryon, found.omega_cold) == pytest.approx((BARYONS, COLD))


class Feature(Theory):
    params: ClassVar = {"unused": 1}

    @staticmethod
    def spectrum(k):
        return 2e-9 * (1 + 0.3 * np.sin(np.log(k)))

    def get_primordial_scalar_pk(self):
        return {"kmin": 1e-6, "kmax": 100, "Pk": self.spectrum(np.geomspace(1e-6, 100, 500))}


def test_a_primordial_spectrum_from_another_theory():
    solver = {"camb": {"external_primordial_pk": True, "extra_args": dict(QUICK)}}
    found = read(solver | {"feature": Feature}, BASE)
    np.testing.assert_allclose(found.primordial.curvature(K), Feature.spectrum(K), rtol=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"f_idm": 0.5, "m_idm": 1e9, "u_idm_g": 1e-12},
        {
            "Omega_Lambda": 0,
            "Omega_fld": 0,
            "Omega_scf": -1,
            "attractor_ic_scf": "no",
            "scf_parameters": "0.1, 0, -0.99999992, 0, 1, 0",
            "scf_tuning_index": 2,
        },
    ],
)
def test_class_counts_all_cold_matter_and_nothing_else(changes):
    primordial = {"k_pivot": 0.01, "alpha_s": 0.01, "n_s": 0.93}
    found = read(classy_with(**primordial, **changes), CLASS_BASE | {"A_s": 3e-9})
    densities = np.array([found.omega_baryon, found.omega_cold, found.omega_matter]) * found.h**2
    assert densities == pytest.approx([0.0224, 0.1424, 0.1424], rel=1e-4)
    expected = power_law(3e-9, 0.93, 0.01, 0.01)
    np.testing.assert_allclose(found.primordial.curvature(K), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("solver", "extra_args", "params", "cause"),
    [
        (camb_with, {"omk": 0.01}, {}, "omk: curvature"),
        (camb_with, {}, {"omegak": between(-0.1, 0.1)}, "omk: curvature"),
        (camb_with, {"scalar_initial_condition": "initial_iso_CDM"}, {}, "isocurvature"),
        (camb_with, {}, {"w": between(-2, -0.5), "wa": between(-1, 0.4)}, "ppf"),
        (camb_with, {}, {"w": -0.9, "wa": -0.3}, "ppf"),
        (classy_with, {"ic": "ad, cdi"}, {}, "ic: isocurvature"),
        (classy_with, {"use_ppf": "no"}, {"w0_fld": -0.9, "wa_fld": between(-1, 0)}, "use_ppf"),
        (classy_with, {"gauge": "newtonian", "matter_source_in_current_gauge": "y"}, {}, "gauge"),
    ],
)
def test_settings_that_we_cannot_honour_are_refused(solver, extra_args, params, cause):
    with pytest.raises((InputError, LoggedError), match=cause):
        reading(solver(**extra_args), (BASE if solver is camb_with else CLASS_BASE) | params)


def test_decaying_dark_matter_is_refused():
    with pytest.raises(LoggedError, match="Gamma_dcdm"):
        read(classy_with(Omega_ini_dcdm=0.05, Gamma_dcdm=30), CLASS_BASE)


@pytest.mark.parametrize("solver", [camb_with, classy_with])
def test_too_many_redshifts_are_refused(solver):
    class Greedy(Likelihood):
        def get_requirements(self):
            return {"Pk_grid": {"z": np.linspace(0.013, 3, 240), "k_max": 1, "nonlinear": False}}

    with pytest.raises(InputError, match="more redshifts"):
        reading(solver(), BASE if solver is camb_with else CLASS_BASE, greedy=Greedy)


def test_priors_that_lose_no_point_pass_in_silence(caplog):
    reading(camb_with(), BASE | {"w": between(-2, -0.5)})
    reading(camb_with(), BASE | {"w": between(-0.9, -0.5), "wa": between(0, 0.4)})
    reading(camb_with(dark_energy_model="ppf"), BASE | {"w": -0.9, "wa": between(-1, 0.4)})
    assert not caplog.records


def test_a_dropped_point_is_reported_once_with_its_cause(caplog):
    params = {name: x for name, x in BASE.items() if name != "H0"}
    model = reading(camb_with(), params | {"cosmomc_theta": between(0.005, 0.1)})
    assert [model.loglike([theta])[0] for theta in (0.02, 0.03)] == [-np.inf] * 2
    (record,) = caplog.records
    assert "cosmomc_theta = 0.02" in record.message and "theta_H0_range" in record.message


def test_importing_us_leaves_cobaya_to_choose_the_camb():
    code = "import sys; from recco_like import *; assert 'camb' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


class Own(Theory):
    """A user's theory, with its own names and grids. It looks its tables up in ours."""

    gives: ClassVar = ["Omega_b", "Omega_m", "Omega_nu"]
    in_km: ClassVar = False

    def get_can_support_params(self):
        return ["H0", "n_s", "A_s", "fNL"]

    def get_can_provide_params(self):
        return self.gives

    def calculate(self, state, want_derived=True, **params):
        point = {"H0": params["H0"], "ns": params["n_s"], "As": params["A_s"]}
        state["tables"] = tables = solve(Experiment.load(SMALL).cosmology | point)
        densities = {"Omega_b": tables.omega_baryon, "Omega_m": tables.omega_matter}
        state["derived"] = densities | {"Omega_nu": tables.omega_matter - tables.omega_cold}

    def get_Hubble(self, z, units="km/s/Mpc"):
        in_km = self.in_km or units != "1/Mpc"
        return self.current_state["tables"].hubble(z) * (SPEED_OF_LIGHT if in_km else 1)

    def get_comoving_radial_distance(self, z):
        return self.current_state["tables"].chi(z)

    def get_Pk_grid(self, var_pair, nonlinear):
        tables, k = self.current_state["tables"], np.geomspace(1e-4, 2, 500)
        z = np.expm1(np.linspace(np.log1p(Z_POWER[-1]), 0, 50))
        return k, z, (tables.power if "delta_nonu" in var_pair else tables.matter_power)(k, z)


class Subclass(CAMB):
    """Its name says nothing, and its power is four times CAMB's."""

    def get_Pk_grid(self, var_pair=("delta_tot", "delta_tot"), nonlinear=True):
        k, z, power = super().get_Pk_grid(var_pair, nonlinear)
        return k, z, 4 * power


def test_a_users_own_theory_gives_cambs_likelihood():
    info = cobaya_info({"galaxies": True}, free=("fNL",))
    info["params"]["ns"] = 0.9
    expected = get_model(info).loglike([40])[0]
    given = info["params"]
    renamed = {"H0": given["H0"], "n_s": given["ns"], "A_s": given["As"]}
    info["params"] = renamed | {p: given[p] for p in given.keys() - Experiment().cosmology.keys()}
    info["theory"] = {"own": Own} | {
        name: x for name, x in info["theory"].items() if name != "camb"
    }
    assert get_model(info).loglike([40])[0] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("tilt", [0.85, 1.05])
def test_a_tilt_that_is_not_told_is_read_off_the_power(tilt):
    class Silent(Own):
        def calculate(self, state, want_derived=True, **params):
            super().calculate(state, n_s=tilt, A_s=2e-9, **params)

    found = read({"own": Silent}, {"H0": 68.0})
    assert found.primordial.ns == pytest.approx(tilt, abs=0.003)
    with pytest.raises(InputError, match="fNL needs"):
        read({"own": Silent}, {"H0": 68.0, "fNL": 5})


def test_a_subclass_of_camb_is_read_through_its_own_methods():
    found = read({"mine": {"external": Subclass}}, Experiment.load(SMALL).cosmology)
    expected = solve(Experiment.load(SMALL).cosmology)
    np.testing.assert_allclose(found.power(K, Z_POWER), 4 * expected.power(K, Z_POWER), rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"gives": ["Omega_m"]}, "density of baryons"),
        ({"gives": ["Omega_b"]}, "density of dark matter"),
        ({"in_km": True}, "1/Mpc"),
        ({"get_Pk_grid": lambda self, pair, nonlinear: ([0.01, 1], [0], [[1, 1]])}, "we need k"),
    ],
)
def test_what_a_provider_lacks_is_named(changes, cause):
    fiducial = Experiment.load(SMALL)
    params = {"H0": fiducial.H0, "n_s": 0.96, "A_s": 2e-9}
    with pytest.raises((InputError, LoggedError), match=cause):
        read({"own": type("Lacking", (Own,), changes)}, params)


def test_a_feature_between_the_solvers_wavenumbers_is_kept_and_a_finer_one_is_named(caplog):
    class Fine(Feature):
        def get_primordial_scalar_pk(self):
            k = np.geomspace(1e-6, 100, 5000)
            return {"kmin": k[0], "kmax": k[-1], "Pk": 2e-9 * (1 + 0.1 * np.sin(25 * np.log(k)))}

    solver = {"camb": {"external_primordial_pk": True, "extra_args": dict(QUICK)}}
    found, k = read(solver | {"feature": Fine}, BASE), np.geomspace(1e-4, 1, 300)
    plain = read(camb_with(As=2e-9, ns=1), BASE)
    ratio = found.power(k, Z_POWER[:1]) / plain.power(k, Z_POWER[:1])
    np.testing.assert_allclose(ratio[0], 1 + 0.1 * np.sin(25 * np.log(k)), atol=1e-3)
    for primordial, accuracy in ((plain.primordial, 0.5), (found.primordial, 2.5)):
        primordial.check_resolved(accuracy)
    assert not caplog.records
    found.primordial.check_resolved(1)
    assert "accuracy" in caplog.text
