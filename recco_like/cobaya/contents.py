"""The densities and the primordial spectrum that a provider really used.

Cobaya has no standard product for these. A provider that can give the state of CAMB or of CLASS is
read through that, and any other through its parameters. They are asked for only here, once the
providers are known: naming a parameter as a requirement would take it away from classy's inputs.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from cobaya.theories.cosmo import BoltzmannBase
from cobaya.theory import Provider, Theory

from recco_like import log
from recco_like.cobaya import internals, solver_checks
from recco_like.constants import SPEED_OF_LIGHT, T_CMB, Z_TOP
from recco_like.errors import InputError
from recco_like.theory.cosmology import camb_solver
from recco_like.theory.cosmology.primordial import (
    ANY_SPECTRUM,
    Primordial,
    PrimordialSpectrum,
    TabulatedPrimordial,
)

_Reader = Callable[[], Any]

#: The share of the cold matter that may decay, or be counted wrongly, before a model is refused.
_NEGLIGIBLE = 2e-3

#: P/ρ today of a relic of about 10 eV. Heavier ones fall into haloes.
_WARM_PRESSURE = 1e-9


def contents(provider: Provider, with_fnl: bool = False) -> Callable[[], dict[str, Any]]:
    """A function that gives those fields of a `Cosmology` at the current point.

    Its "primordial" is None if the provider does not tell, which is refused `with_fnl`.
    """
    solvers = solver_checks.solvers(provider)
    names = _NamedQuantities(provider, solvers)
    with_state = [
        solver
        for solver in solvers
        if _offers(solver, "CAMBdata") or _offers(solver, "CLASS_background")
    ]
    densities = _state_densities(with_state[0]) if with_state else _named_densities(names)
    primordial = _state_primordial(solvers[0]) or _named_primordial(names, with_fnl)
    return lambda: densities() | {"primordial": primordial()}


def _offers(solver: Theory, product: str) -> bool:
    """A getter that is only inherited from Cobaya's base class says nothing."""
    getter = getattr(type(solver), f"get_{product}", None)
    return getter is not None and getter is not getattr(BoltzmannBase, f"get_{product}", None)


def _state_densities(solver: Theory) -> _Reader:
    if _offers(solver, "CAMBdata"):
        if not getattr(solver, "_keeps_state", False):
            solver.must_provide(CAMBdata=None)
        return lambda: _camb_densities(solver.get_CAMBdata().Params)
    solver.must_provide(CLASS_background=None, Omega_m=None, T_cmb=None)
    return lambda: _class_densities(solver)


def _state_primordial(solver: Theory) -> _Reader | None:
    if _offers(solver, "CAMBdata"):
        return lambda: camb_solver.primordial(solver.get_CAMBdata().Params)
    if _offers(solver, "CLASS_primordial"):
        solver.must_provide(CLASS_primordial=None)
        columns = ("k [1/Mpc]", "P_scalar(k)")
        return lambda: TabulatedPrimordial(*map(solver.get_CLASS_primordial().get, columns))
    return None


def _camb_densities(settings: Any) -> dict[str, float]:
    if settings.omk:
        raise InputError(f"omk: {solver_checks.FLAT}")
    return camb_solver.densities(settings)


def _class_densities(solver: Theory) -> dict[str, float]:
    """Cold matter is all that CLASS counts as matter, less its thermal relics.

    That holds interacting and decaying dark matter, and whatever a modified CLASS adds.
    """
    table = solver.get_CLASS_background()
    today = {name: values[-1] / table["(.)rho_crit"][-1] for name, values in table.items()}
    # CLASS counts ρ - 3P of a scalar field as matter, but leaves the field out of P(k).
    field = today.get("(.)rho_scf", 0) - 3 * today.get("(.)p_scf", 0)
    matter = solver.get_param("Omega_m") - field
    cold = matter
    relics = [name for name in today if name.startswith("(.)rho_ncdm")]
    for name in relics:
        density = today[name]
        pressure = today[name.replace("rho", "p")]
        if pressure < _WARM_PRESSURE * density and density > _NEGLIGIBLE * matter:
            raise InputError("m_ncdm: warm dark matter is not handled; CLASS leaves it out of P_cb")
        cold -= density - 3 * pressure
    if "(.)rho_dcdm" in table:
        comoving = table["(.)rho_dcdm"] / (1 + table["z"]) ** 3 / table["(.)rho_crit"][-1]
        if comoving[0] - comoving[-1] > _NEGLIGIBLE * cold:
            raise InputError(
                f"Gamma_dcdm: over {_NEGLIGIBLE:.1%} of the cold matter decays, and the halo model "
                "conserves it; lower the rate of dcdm"
            )
    return {
        "omega_matter": matter,
        "omega_cold": cold,
        "omega_baryon": today["(.)rho_b"],
        "t_cmb": solver.get_param("T_cmb"),
    }


class _NamedQuantities:
    """Finds a quantity under any of its usual names: as an input, a setting or a derived value."""

    def __init__(self, provider: Provider, solvers: Sequence[Theory]) -> None:
        self.provider = provider
        self.solvers = solvers

    def find(self, *names: str) -> _Reader | None:
        """The first of the names that is a solver's input, or else that it can derive."""
        for solver in self.solvers:
            given = solver_checks.settings(self.provider, solver)
            for name in names:
                if name in given:
                    return solver_checks.reader(self.provider, given[name])
        for solver in self.solvers:
            derived = {*solver.get_can_provide_params(), *solver.output_params}
            for name in names:
                if name in derived:
                    internals.require_derived(self.provider.model, solver, name)
                    return partial(solver.get_param, name)
        return None

    def density(self, physical: Sequence[str], fraction: Sequence[str]) -> _Reader | None:
        """Ω today.

        Args:
            physical: The names of Ω h².
            fraction: The names of Ω. The last is also tried as a product that depends on z.
        """
        read_physical = self.find(*physical)
        if read_physical is not None:
            return lambda: read_physical() / self._h() ** 2
        read_fraction = self.find(*fraction)
        if read_fraction is not None:
            return read_fraction
        product = fraction[-1]
        offering = [solver for solver in self.solvers if _offers(solver, product)]
        if not offering:
            return None
        offering[0].must_provide(**{product: {"z": np.zeros(1)}})
        getter = getattr(offering[0], f"get_{product}")
        return lambda: np.ravel(getter(np.zeros(1)))[0]

    def missing(self, what: str) -> InputError:
        return InputError(
            f"{self.solvers[0].get_name()} does not give {what}; make that one of its input "
            "parameters, or of those that it can provide"
        )

    def _h(self) -> float:
        return self.provider.get_Hubble(np.zeros(1), units="1/Mpc")[0] * SPEED_OF_LIGHT / 100


def _named_densities(names: _NamedQuantities) -> _Reader:
    baryons = names.density(("ombh2", "omegabh2", "omega_b"), ("omegab", "Omega_b"))
    dark = names.density(("omch2", "omegach2", "omega_cdm"), ("omegac", "Omega_c", "Omega_cdm"))
    matter = names.density(("ommh2", "omegamh2", "omega_m"), ("omegam", "Omega_m"))
    neutrinos = _named_neutrinos(names)
    if baryons is None:
        raise names.missing("the density of baryons: ombh2, omegab or Omega_b")
    if dark is None and matter is None:
        raise names.missing("the density of dark matter: omch2, omegac, Omega_cdm or omegam")
    temperature = names.find("TCMB", "T_cmb") or (lambda: T_CMB)
    check_flat = _flatness(names)

    def read() -> dict[str, float]:
        check_flat()
        if dark is not None:
            cold = baryons() + dark()
        elif matter is not None:
            cold = matter() - neutrinos()
        return {
            "omega_matter": cold + neutrinos() if matter is None else matter(),
            "omega_cold": cold,
            "omega_baryon": baryons(),
            "t_cmb": temperature(),
        }

    return read


def _named_neutrinos(names: _NamedQuantities) -> _Reader:
    """Ω of the massive neutrinos, from itself or from their mass; zero if neither is given."""
    density = names.density(("omnuh2",), ("omeganu", "Omega_nu", "Omega_nu_massive"))
    if density is not None:
        return density
    mass_over_h2 = names.density(("mnu",), ("mnu",))
    if mass_over_h2 is not None:
        return lambda: mass_over_h2() / camb_solver.EV_PER_OMNUH2
    return lambda: 0.0


def _named_amplitude(names: _NamedQuantities) -> _Reader | None:
    """As, from itself or from its logarithm."""
    amplitude = names.find("As", "A_s")
    if amplitude is not None:
        return amplitude
    logarithm = names.find("logA", "ln10^{10}A_s", "ln_A_s_1e10")
    if logarithm is not None:
        return lambda: 1e-10 * np.exp(logarithm())
    return None


def _flatness(names: _NamedQuantities) -> Callable[[], None]:
    """Curvature under a name that we do not know still shows in the distances."""
    solver = names.solvers[-1]
    z = np.array([Z_TOP])
    if not _offers(solver, "angular_diameter_distance"):
        return lambda: None
    solver.must_provide(angular_diameter_distance={"z": z.copy()})

    def check() -> None:
        transverse = (1 + z) * solver.get_angular_diameter_distance(z)
        if not np.allclose(transverse, names.provider.get_comoving_radial_distance(z), rtol=1e-4):
            raise InputError(f"{solver.get_name()}: {solver_checks.FLAT}")

    return check


def _named_primordial(names: _NamedQuantities, with_fnl: bool) -> _Reader:
    readers = {
        "ns": names.find("ns", "n_s"),
        "pivot": names.find("pivot_scalar", "k_pivot"),
        "running": names.find("nrun", "alpha_s"),
        "running_of_running": names.find("nrunrun", "beta_s"),
    }
    amplitude = _named_amplitude(names)
    # P(k) carries the primordial spectrum, so only the bias from fNL needs it by itself.
    if with_fnl:
        if amplitude is None:
            raise names.missing("the primordial amplitude that fNL needs: As, A_s or logA")
        if readers["ns"] is None:
            raise names.missing("the primordial tilt that fNL needs: ns or n_s")
    if readers["ns"] is None:
        log.inform(f"{names.solvers[0].get_name()} gives no ns, so the tilt is read off its P(k)")
        return lambda: None

    def read() -> PrimordialSpectrum:
        shape = {name: reader() for name, reader in readers.items() if reader}
        return Primordial(amplitude() if amplitude else ANY_SPECTRUM.As, **shape)

    return read
