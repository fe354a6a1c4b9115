"""Beams in the normalisation of their releases, and transfer functions."""

import healpy as hp
import numpy as np
import pytest

from recco_like import InputError
from recco_like.io.curves import read_beam, read_transfer_function

ELL = np.arange(12001.0)


def write(path, *columns, header=""):
    np.savetxt(path, np.column_stack(columns), header=header)
    return path


@pytest.mark.parametrize("convention", [1, 2 * np.pi], ids=["ACT DR6", "solid angle"])
def test_a_beam_that_starts_at_its_solid_angle_draws_no_warning(convention, tmp_path, caplog):
    """The profile has a core of 1.4' and a tenth of its solid angle in wings five times as wide."""
    core, wings = (hp.gauss_beam(np.radians(fwhm / 60), 12000) for fwhm in (1.4, 7))
    shape = 0.9 * core + 0.1 * wings
    # A profile whose centre is one has Σ (ℓ + 1/2) B_ℓ = 1.
    beam = convention * shape / np.sum((ELL + 0.5) * shape)
    path = write(tmp_path / "beam.txt", ELL, beam, 1e-3 * beam, -1e-4 * beam)
    np.testing.assert_allclose(read_beam(path, 9000), shape[:9001])
    assert "WARNING" not in caplog.text
    read_beam(write(tmp_path / "calibrated.txt", ELL, 0.97 * shape), 9000)
    assert "starts at 0.97" in caplog.text


def test_a_transfer_function_is_never_normalised(tmp_path):
    ell = np.array([0, 100, 200, 1000])
    amplitude = np.array([0, 0, 0.6, 0.8])
    plain = read_transfer_function(write(tmp_path / "t.txt", ell, amplitude), 600)
    np.testing.assert_allclose(plain[[50, 150, 200, 600]], [0, 0.3, 0.6, 0.7])
    squared = write(tmp_path / "t2.txt", ell, amplitude**2, header="ell transfer^2")
    np.testing.assert_allclose(read_transfer_function(squared, 600), plain)
    with pytest.raises(InputError, match="stops at ℓ = 1000"):
        read_transfer_function(squared, 2000)
    with pytest.raises(InputError, match="peaks at 80"):
        read_transfer_function(write(tmp_path / "percent.txt", ell, 100 * amplitude), 600)
