"""Which of an experiment's keys matter, and whether a stored experiment has the same estimator."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from recco_like.errors import InputError

#: The keys that format 1 did not have.
LATER_KEYS = (
    "channels",
    *("gas_model", "gas_log_Mc", "gas_theta", "gas_beta", "hod_completeness", "hod_satellites"),
    *("photoz_outliers", "b_phi_p", "pressure_scale", "cib_scale", "deproject"),
    *("cluster_mass_cut", "non_gaussian", "remote_dipole", "knots", "covariance_terms"),
    *("relativistic", "evolution_bias", "bulk_flow_radius", "hod_model", "pressure_model"),
    *("sigma_v", "shot_noise_scale", "galaxy_knots", "one_loop"),
)

#: The keys that the observer chooses. Two skies can be compared only if these agree.
ANALYSIS_KEYS = (
    *("field", "n_bins", "z_min", "z_max", "ell_min", "ell_max", "survey", "instrument"),
    *("instrument_file", "channel", "channels", "cmb_noise_file", "cmb_noise_column", "deproject"),
    "cluster_mass_cut",
)

#: The keys that say how the temperature map was cleaned.
CLEANING_KEYS = ("instrument", "instrument_file", "channel", "deproject")

_PHOTOZ = ("photoz_sigma0", "photoz_bias", "photoz_outliers", "weighted_windows")
_CIB = ("cib_model", "cib_flux_cut", "cib_shot_noise", "cib_scale")
_CLEANING = ("instrument", "foregrounds", "pressure_scale", "pressure_model", "deproject", *_CIB)

# These enter the prediction, but not the weights.
_NOT_IN_WEIGHTS = (
    "estimator_file",
    *("magnification_slope", "redshift_space", "cal_variance", "b_phi_p"),
    *("non_gaussian", "one_loop", "remote_dipole", "knots", "covariance_terms"),
    *("relativistic", "evolution_bias", "bulk_flow_radius", "shot_noise_scale", "galaxy_knots"),
)

# The keys that start so describe the sky. Any other sky can be fitted through the same weights.
_SKY = (
    *("gas_", "electron_", "hod_", "linear_bias", "sigma_v"),
    *("cib_", "pressure_", "foregrounds", "reionisation_ksz"),
)

# These enter the weights only through the model of the maps' spectra.
_IN_SPECTRA = (*_CLEANING, "instrument_file", "channel", "reionisation_ksz", "tau")


def idle_keys(options: Mapping[str, Any]) -> dict[str, str]:
    """The keys that other choices leave with nothing to do, and the reason for each."""
    idle: dict[str, str] = {}
    if options["survey"] != "photoz":
        idle |= dict.fromkeys(_PHOTOZ, f"survey is {options['survey']}")
    if "cib" not in options["foregrounds"]:
        idle |= dict.fromkeys(_CIB, "foregrounds has no cib")
    if "tsz" not in options["foregrounds"]:
        idle |= dict.fromkeys(("pressure_scale", "pressure_model"), "foregrounds has no tsz")
    if options["field"] != "radial" or not options["redshift_space"]:
        idle["one_loop"] = "it corrects the radial velocity in redshift space"
    if not options["relativistic"]:
        idle["evolution_bias"] = "relativistic is false"
    if options["gas_model"] == "battaglia":
        idle |= dict.fromkeys(("gas_log_Mc", "gas_theta", "gas_beta"), "gas_model is battaglia")
    replaced = {
        "linear_bias": ("hod_completeness", "hod_satellites", "hod_model"),
        "nz_gaussians": ("nz_smail",),
        "nz_file": ("nz_smail", "nz_gaussians"),
        "instrument_file": ("instrument",),
        # The foreground term needs the cleaning, which a noise curve does not tell.
        "cmb_noise_file": () if options["non_gaussian"] else _CLEANING,
    }
    for key, others in replaced.items():
        if options[key] is not None:
            idle |= dict.fromkeys(others, f"{key} is given")
    return idle


def users_classes(options: Mapping[str, Any]) -> dict[str, str]:
    """The keys that name a class outside this package."""
    names = {key: str(name) for key, name in options.items() if key.endswith("_model")}
    return {key: name for key, name in names.items() if not name.isidentifier()}


def check_estimator(
    ours: Mapping[str, Any], theirs: Mapping[str, Any], path: str | Path, measured: bool
) -> dict[str, Any]:
    """Refuses a file that another estimator made, and names the keys.

    Returns:
        The file's values of the keys of its sky that shaped its weights and are not ours.
    """
    ignored = {*_NOT_IN_WEIGHTS, *idle_keys({**theirs, "non_gaussian": False})}
    if theirs["survey"] == "tomographic":
        ignored |= {"z_min", "z_max"}
    if measured:
        ignored |= set(_IN_SPECTRA)
    changed = {
        key: value
        for key, value in theirs.items()
        if key not in ignored and _unordered(key, value) != _unordered(key, ours.get(key))
    }
    if fixed := [key for key in changed if not key.startswith(_SKY)]:
        found = (f"{key} ({theirs[key]} in the file, {ours.get(key)} here)" for key in fixed)
        raise InputError(
            f"{path} was made for another experiment: {'; '.join(found)}. These keys define its "
            "estimator; to take them from the file, give the file itself as the experiment"
        )
    return changed


def _unordered(key: str, value: Any) -> Any:
    return set(value) if key in ("foregrounds", "deproject") else value
