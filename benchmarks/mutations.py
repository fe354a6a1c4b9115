"""Do the tests catch deliberate errors in the physics?

Each error is made in a copy of the package, and the few tests that should notice it are run on that
copy. The tests that pin released numbers do not count, since they would only show a change, and
neither do those that need outside data. A figure is one if a test fails, and zero if none does.
The same tests must pass on the package as it is. `--quick` makes the first two errors.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import HERE, Figure

# What is wrong: the module, its text, the wrong text, and the tests, as for pytest -k.
ERRORS = {
    "No evolution of the concentration": (
        "theory/halos/mass_function",
        "** -1.01",
        "** 0",
        "halo_check_values",
    ),
    "Half as many satellites": ("theory/halos/hod", "9.04e12", "2 * 9.04e12", "hod_check_values"),
    "The sign of the tSZ": (
        "theory/spectra/fields",
        "x / np.tanh(x / 2) - 4",
        "4 - x / np.tanh(x / 2)",
        "tsz_is_a_decrement",
    ),
    "The sign of the optical depth": (
        "theory/spectra/fields",
        "(-windows * rate",
        "(windows * rate",
        "stack_against_a_real",
    ),
    "Half the moving lens": (
        "theory/spectra/fields",
        "2 * self.cone.potential_weight / self.cone.chi",
        "self.cone.potential_weight / self.cone.chi",
        "poissons_equation",
    ),
    "The sign of the moving lens": (
        "theory/spectra/fields",
        "2 * self.cone.potential_weight / self.cone.chi",
        "-2 * self.cone.potential_weight / self.cone.chi",
        "poissons_equation",
    ),
    "The sign of the ISW effect": (
        "theory/spectra/fields",
        "(1 - cone.growth_rate)",
        "(cone.growth_rate - 1)",
        "isw_and_lensing",
    ),
    "A stack without its ring": (
        "theory/spectra/stack",
        "2 * j1(x) - np.sqrt(2) * j1(np.sqrt(2) * x)",
        "j1(x)",
        "stack_against_a_real",
    ),
    "The sign of the distortions": (
        "theory/projection/exact",
        "LinearField(2, -self._flow",
        "LinearField(2, self._flow",
        "test_counts_against_camb",
    ),
    "H for aH in the velocity": (
        "theory/projection/exact",
        "hubble(grid.z) / (1 + grid.z)",
        "hubble(grid.z)",
        "velocities_against_brute",
    ),
    "No one-halo term": (
        "theory/projection/limber",
        "two_halo + one_halo(",
        "two_halo + 0 * one_halo(",
        "limber_integrals",
    ),
    "Magnification without its -2": (
        "theory/covariance/counts",
        "(5 * slope - 2) * cone",
        "(5 * slope) * cone",
        "test_counts_against_camb",
    ),
    "Half the response to fNL": (
        "theory/covariance/counts",
        "2 * DELTA_C",
        "DELTA_C",
        "(test_projection and galaxy_velocity_against)",
    ),
    "The sign of the Doppler counts": (
        "theory/covariance/counts",
        "-doppler * windows",
        "doppler * windows",
        "test_the_counts_against_camb",
    ),
    "b_v in place of its square": (
        "theory/covariance/velocity",
        "outer_products(self.fiducial.survey.estimator_bias(values))",
        "np.sqrt(np.abs(outer_products(self.fiducial.survey.estimator_bias(values))))",
        "samplers_path",
    ),
    "N0 without (C^Tg)²": (
        "theory/estimator/weights",
        "noise = self.coupling.sign * (",
        "noise = 0 * (",
        "half_correlated",
    ),
    "Twice the moving lens's modes": (
        "theory/estimator/coupling",
        " / (1 + self.spin)",
        "",
        "half_correlated",
    ),
    "The sign of the photo-z offset": (
        "theory/surveys/photoz",
        "(1 + offset) / width",
        "(1 - offset) / width",
        "photoz_windows_match",
    ),
    "A Wishart without ln det C": (
        "likelihood/wishart",
        "(traces + log_det)",
        "(traces + 0 * log_det)",
        "wishart_equals",
    ),
    "Twice the modes in the exact likelihood": (
        "likelihood/exact",
        "-0.5 * chi2 -",
        "-chi2 -",
        "exact_equals_a_dense",
    ),
}


def failed(tree, chosen):
    """Whether any of the chosen tests fails on the package in this folder."""
    tests = [HERE.parent / "tests" / folder for folder in ("theory", "likelihood")]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-qx",
        "-p",
        "no:cacheprovider",
        "-k",
        chosen,
        *tests,
    ]
    environment = os.environ | {"PYTHONPATH": str(tree), "RECCO_LIKE_DATA": str(tree / "absent")}
    done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True)
    if done.returncode not in (0, 1):
        raise RuntimeError(f"pytest -k '{chosen}' could not run:\n{done.stdout}")
    return done.returncode == 1


def measure(quick):
    errors = list(ERRORS.items())[: 2 if quick else None]
    with tempfile.TemporaryDirectory() as folder:
        tree = Path(folder)
        shutil.copytree(HERE.parent / "recco_like", tree / "recco_like")
        every = " or ".join(error[-1] for _, error in errors)
        yield Figure("With no error", failed(tree, every), high=0)
        for name, (module, right, wrong, chosen) in errors:
            path = tree / "recco_like" / f"{module}.py"
            source = path.read_text(encoding="utf-8")
            if source.count(right) != 1:
                raise RuntimeError(f"{module}.py must hold '{right}' once; update this benchmark")
            path.write_text(source.replace(right, wrong), encoding="utf-8")
            yield Figure(name, failed(tree, chosen), low=1)
            path.write_text(source, encoding="utf-8")
