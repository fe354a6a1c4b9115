"""What release b1a0660 added, and differences of ln L for the data of every release.

It uses the public interface alone. The files in the folder b1a0660 were written by calling `write`,
in that folder, with that release.
"""

import json
from pathlib import Path
from typing import ClassVar

import numpy as np
from cobaya import run
from cobaya.input import load_input
from released import pins, pins_aec22e4
from scipy.special import erfc

from recco_like import (
    Experiment,
    HODModel,
    LinearSignal,
    MeanTerm,
    Model,
    Parameter,
    PressureModel,
    RealSpaceGas,
    load_likelihood,
    reconstruct,
)
from recco_like.cli import main

PRESETS = ("act_desi_dr2_lrg", "act_desi_ls_lrg")

#: Thin bins in two channels, with the loop.
SURVEY = {
    "survey": "spectroscopic",
    "n_bins": 4,
    "z_min": 0.2,
    "z_max": 0.3,
    "nz_smail": [0.0, 4.0, 0.8],
    "galaxy_density": 0.002,
    "sigma_v": 300,
    "ell_min": 80,
    "ell_max": 256,
    "instrument_file": "bands.txt",
    "channels": [90, 150],
    "one_loop": True,
}


class BetaGas(RealSpaceGas):
    parameters: ClassVar = {"gas_core": Parameter(0.3, 0.03, "r_c", uniform=(0.05, 2))}

    def radius(self, halos, values):
        return 2 * halos.r200m

    def density(self, halos, r, values):
        return (1 + (r / halos.r200c[..., None] / values["gas_core"]) ** 2) ** -1.5


class Zheng(HODModel):
    parameters: ClassVar = {"log_Mmin": Parameter(12.0, 0.02, "M_0", uniform=(11, 14))}

    def occupation(self, halos, density, values):
        x = halos.mass / 10 ** values["log_Mmin"]
        return erfc(-np.log10(x) / 0.4) / 2, np.maximum(x - 1, 0) / 15


class SteepPressure(PressureModel):
    parameters: ClassVar = {"outer_slope": Parameter(4.5, 0.1, r"\beta_P", uniform=(3, 7))}
    extent = 4.0

    def profile(self, halos, x, values):
        level = 7 * (halos.m200c[..., None] / 1e14) ** 0.15
        return level * (2 * x) ** -0.3 * (1 + 2 * x) ** -values["outer_slope"]


class Isocurvature(LinearSignal):
    parameters: ClassVar = {"A_cip": Parameter(0.0, 0.3, "A", uniform=(-50, 50))}

    def galaxies(self, modes, values):
        return -values["A_cip"] * (0.16 + 0.2 * modes.z)


class Quadrupole(MeanTerm):
    name = "quadrupole"
    parameters: ClassVar = {"Q": Parameter(0.0, 1e-5, "Q", uniform=(-0.01, 0.01))}

    def patterns(self, directions):
        return [3 * directions[2] ** 2 - 1]

    def amplitudes(self, prepared, values):
        return [values["Q"] * prepared.kernel.sum(axis=1)]


USERS = {
    "n_bins": 2,
    "z_max": 0.8,
    "ell_max": 1000,
    "non_gaussian": True,
    "gas_model": BetaGas,
    "hod_model": Zheng,
    "pressure_model": SteepPressure,
    "covariance_terms": [Isocurvature, Quadrupole],
}

#: Each difference of ln L is between one of these points and the fiducial one.
PRESET_STEPS = ({"b_v": 0.97}, {"noise_scale": 1.05}, {"fNL": 5.0}, {"electron_A": 0.8})
#: The files hold little but noise, so their steps are longer.
FILE_STEPS = ({"b_v": 20.0}, {"b_v": 20.0, "electron_A": 0.7, "ns": 0.95}, {"fNL": 30.0})
USERS_STEPS = (
    {"gas_core": 1.0, "b_v": 5.0},
    {"log_Mmin": 12.05},
    {"outer_slope": 4.3},
    {"A_cip": 20.0},
    {"Q": 3e-4},
)

#: The folder, the experiment, the data and the likelihood's options. A file that is its own
#: experiment is named twice.
FITS = {
    "format 1, maps": (".", pins.SKY, "measured.fits.gz", {"L_max": 12}),
    "format 1, bands": (".", {"base": "act_desi_lrg", "ell_max": 1000}, "bands.sacc", {}),
    "format 2, maps": ("aec22e4", "maps.fits.gz", "maps.fits.gz", {"L_max": 12, "galaxies": True}),
    "format 2, bands": ("aec22e4", "maps.fits.gz", "bands.sacc", {"L_max": 16}),
    "format 3, maps": ("b1a0660", "maps.fits.gz", "maps.fits.gz", {"L_max": 12, "galaxies": True}),
    "format 3, components": (
        "b1a0660",
        "maps.fits.gz",
        "maps.fits.gz",
        {"L_max": 12, "n_components": 3},
    ),
    "format 3, exact": (
        "b1a0660",
        "maps.fits.gz",
        "maps.fits.gz",
        {"L_max": 8, "method": "exact", "n_modes": 100},
    ),
    "format 3, bands in L": ("b1a0660", "bands.sacc", "bands.sacc", {"L_max": 12}),
    "format 3, bands in k": ("b1a0660", "k.sacc", "k.sacc", {}),
    "format 3, a mock": ("b1a0660", "mock.fits.gz", "mock.fits.gz", {"L_max": 12}),
    "format 3, a mock's components": (
        "b1a0660",
        "mock.fits.gz",
        "mock.fits.gz",
        {"L_max": 12, "n_components": 2, "galaxies": True},
    ),
}
ASIMOV = {"L_max": 12, "galaxies": True}


def differences(model, data, options, steps):
    ln_L = load_likelihood(model, data, **options)
    fiducial = ln_L()
    return [ln_L(**step) - fiducial for step in steps]


def reconstructed(model):
    """Galaxy by galaxy, from two maps and a weighted catalogue with its randoms."""
    rng = np.random.default_rng(1)
    temperatures = [rng.normal(0, 700, 12 * 128**2) for _ in SURVEY["channels"]]

    def rows(count):
        return {
            "RA": rng.uniform(0, 360, count),
            "DEC": np.degrees(np.arcsin(rng.uniform(-0.7, 1, count))),
            "Z": rng.uniform(0.2, 0.3, count),
            "WEIGHT": rng.uniform(0.5, 1.5, count),
        }

    return reconstruct(
        model,
        temperatures,
        catalogue=rows(40000),
        randoms=rows(400000),
        units="uK",
        frame="C",
        beam=[30, 20],
        nside=8,
        measured_weights=True,
        keep_galaxies=True,
    )


def chain_input(name, samples):
    """What `recco-like input` wrote, cut short."""
    info = load_input(f"{name}.yaml")
    info["sampler"] = {"recco_like.FastSampler": {"seed": 1, "max_samples": samples}}
    return info | {"debug": 30}


def write():
    np.savetxt("bands.txt", [[90, 30, 20000], [150, 20, 20000]], "%g")
    reconstructed(Model(Experiment.load(SURVEY))).write("maps.fits.gz")
    commands = (
        "bandpowers maps.fits.gz --L-max 12 --band-width 12 --spectra gv --output bands.sacc",
        "bandpowers maps.fits.gz --k-max 0.012 --output k.sacc",
        "mock so_lsst --set n_bins=4 z_max=1.5 ell_max=2000 --nside 8 --galaxies --seed 1"
        " --output mock.fits.gz",
        "input k.sacc --fnl --output k.yaml",
        "input mock.fits.gz --output mock.yaml",
    )
    for command in commands:
        assert main(command.split()) == 0
    for picture in Path().glob("*.png"):
        picture.unlink()
    for name in ("k", "mock"):
        run(chain_input(name, 12))
    write_pins()


def file_differences(name, root):
    folder, experiment, data, options = FITS[name]
    if isinstance(experiment, str):
        experiment = Path(root, folder, experiment)
    model = Model(Experiment.load(experiment))
    return differences(model, Path(root, folder, data), options, FILE_STEPS)


def write_pins():
    pinned = {"differences": {}}
    for name in FITS:
        pinned["differences"][name] = file_differences(name, "..")
    pinned["users"] = differences(Model(Experiment.load(USERS)), "asimov", ASIMOV, USERS_STEPS)
    for preset in PRESETS:
        model = Model(Experiment.load(preset))
        pinned[preset] = pins.through_cobaya(preset, pins_aec22e4.ASIMOV)
        pinned[preset]["spectra"] = pins.spectra(model)
    for preset in (*pins.PRESETS, *pins_aec22e4.PRESETS, *PRESETS):
        model = Model(Experiment.load(preset))
        pinned["differences"][preset] = differences(model, "asimov", ASIMOV, PRESET_STEPS)
    Path("pins.json").write_text(json.dumps(pinned, indent=1, default=float) + "\n")
