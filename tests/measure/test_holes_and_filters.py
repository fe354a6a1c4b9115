"""Small holes and filtered temperature maps, on a sky that takes nothing from the package."""

import healpy as hp
import numpy as np
import pytest
from point_sky import PointSky, amplitude_ratio, fourier_filtered, stated_over_actual_noise

from recco_like import InputError, reconstruct
from recco_like.cli import main
from recco_like.data.record import Record
from recco_like.io.images import write_image
from recco_like.io.velocity_maps import VelocityMaps
from recco_like.sky.pixels import Cylinder

GRID = Cylinder.band(360, -60, 20)
CUT = (12.5, 6.75)  # halfway between the image's wavenumbers
ELL = np.arange(257)


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    return PointSky(256, 100000, tmp_path_factory.mktemp("sky"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(sky, temperature, **options):
    usual = {"units": "dT/T", "beam": sky.fwhm, "nside": 16, "frame": "C", "keep_galaxies": True}
    if isinstance(temperature, np.ndarray):
        temperature = hp.alm2map(temperature, sky.nside)
    return reconstruct(sky.model, temperature, catalogue=sky.catalogue, **usual | options)


def image(name, alm, cut=(0, 0)):
    write_image(name, fourier_filtered(GRID.synthesis(alm), GRID, *cut), GRID, Record())
    return name


@pytest.fixture(scope="module")
def whole(sky):
    return run(sky, sky.signal)


@pytest.mark.parametrize(
    ("share", "arcmin", "options"),
    [(0.1, 0, {}), (0.04, 2, {"min_coverage": 1, "estimator": "maps", "mask_widen": 0})],
    ids=["beside the galaxies", "beside the kept pixels"],
)
def test_holes_leave_the_amplitude(sky, whole, share, arcmin, options):
    holed = run(sky, sky.signal, mask=sky.holes(share, arcmin), **options)
    assert amplitude_ratio(holed, whole) == pytest.approx(1, abs=0.012)


def test_holes_leave_the_amplitude_of_the_moving_lens(tmp_path):
    sky = PointSky(256, 100000, tmp_path, field="transverse")
    holed = run(sky, sky.signal, mask=sky.holes(0.1, 0), min_coverage=0.5).maps[:3].mean(axis=0)
    plain = run(sky, sky.signal).maps[:3].mean(axis=0)
    assert holed @ plain / (plain @ plain) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("arcmin", [0, 2])
def test_n0_is_right_with_a_quarter_of_the_area_in_holes(sky, arcmin):
    options = {"mask": sky.holes(0.25, arcmin), "min_coverage": 0.5, "measured_weights": True}
    maps = run(sky, sky.noise, **options)
    assert stated_over_actual_noise(sky.model, maps) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("nside", [4, 16])
def test_plain_edges_are_no_holes(sky, nside):
    maps = run(sky, sky.noise, mask="so", nside=nside, min_coverage=1)
    assert maps.record.coverage == 1 and maps.noise_level is None


def test_a_fourier_cut_is_restored_and_its_absence_is_named(sky, caplog):
    plain = run(sky, image("whole.fits", sky.signal))
    corrected = run(sky, image("cut.fits", sky.signal, CUT), fourier_cut=CUT)
    assert "fourier" not in caplog.text.lower()
    assert amplitude_ratio(corrected, plain) == pytest.approx(1, abs=0.015)
    assert amplitude_ratio(run(sky, "cut.fits"), plain) < 0.92
    assert "give --fourier-cut" in caplog.text
    run(sky, "whole.fits", fourier_cut=CUT)
    assert "does not apply one" in caplog.text


def test_the_models_n0_rises_with_a_fourier_cut(sky):
    plain = run(sky, image("whole.fits", sky.noise))
    corrected = run(sky, image("cut.fits", sky.noise, (30.5, 20.25)), fourier_cut=(30.5, 20.25))
    assert np.nanvar(corrected.maps[:3]) > 1.2 * np.nanvar(plain.maps[:3])
    ratios = [stated_over_actual_noise(sky.model, maps) for maps in (plain, corrected)]
    assert ratios[1] == pytest.approx(ratios[0], rel=0.08)


def test_a_transfer_function_is_divided_out_as_it_stands(sky, whole):
    transfer = 0.9 * (1 - np.exp(-ELL / 60))
    np.savetxt("t.txt", np.c_[ELL, transfer])
    corrected = run(sky, hp.almxfl(sky.signal, transfer), transfer_function="t.txt")
    np.testing.assert_allclose(corrected.maps[0], whole.maps[0], atol=1e-3 * whole.maps[0].std())


def test_the_estimator_starts_where_the_transfer_function_does(sky):
    np.savetxt("t.txt", np.c_[ELL, ELL >= 100])
    high_passed = hp.almxfl(sky.noise, 1.0 * (ELL >= 100))
    run(sky, high_passed, transfer_function="t.txt", measured_weights=True).write("v.fits")
    maps = VelocityMaps.read("v.fits")
    assert maps.filters.ell_min == 100
    assert stated_over_actual_noise(sky.model, maps) == pytest.approx(1, abs=0.1)


def test_bad_filters_are_named(sky):
    image("whole.fits", sky.noise)
    np.savetxt("notch.txt", np.c_[ELL, abs(ELL - 150) > 5])
    np.savetxt("late.txt", np.c_[ELL, ELL > 254])
    for temperature, options, cause in [
        (sky.noise, {"fourier_cut": CUT}, "HEALPix.*--transfer-function"),
        ("whole.fits", {"fourier_cut": (200, 200)}, "removes 100% of the estimator's filter"),
        ("whole.fits", {"fourier_cut": (-1, 5)}, "two multipoles"),
        ("whole.fits", {"fourier_cut": 90}, "two multipoles"),
        ("whole.fits", {"transfer_function": "notch.txt"}, "not positive at ℓ = 145"),
        ("whole.fits", {"transfer_function": "late.txt"}, r"late\.txt removes"),
        ("whole.fits", {"transfer_function": ["late.txt"] * 2}, "one for each"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(sky, temperature, **options)


def test_the_command_passes_the_cut_on(capsys):
    hp.write_map("t.fits", np.zeros(12 * 64**2), column_units="uK", dtype=float)
    words = "reconstruct so_lsst --set n_bins=1 z_max=0.5 ell_max=128 --temperature t.fits"
    words += " --galaxies t.fits --fourier-cut 9 5 --output v.fits"
    assert main(words.split()) == 1
    assert "HEALPix map, and a Fourier cut" in capsys.readouterr().err
