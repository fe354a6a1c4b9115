"""The readers of other pipelines' spectra, and of the references of their filters."""

import numpy as np
import pytest
from astropy.io import fits

from recco_like import InputError
from recco_like.io.power_spectra import read_covariance, read_power_table, read_window
from recco_like.io.reference_power import read_reference_power

BANDS = "0.00 0.01 90 30\n0.01 0.02 60 20\n0.02 0.03 40 10\n"
PLAIN = "# k_min k_max value error\n"
REFERENCE = np.array([[0.1, 9000, 30000], [0.5, 2000, 14000], [2, 300, 11000], [9, 40, 10000]])


def saved(folder, text, name="table.txt"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.parametrize(
    ("k", "value", "length", "velocity"),
    [
        ("", "", None, None),
        ("[1/Mpc]", "[Mpc^3]", "Mpc", "c"),
        ("[Mpc⁻¹]", "[Mpc³ km s⁻¹]", "Mpc", "km/s"),
        ("[h/Mpc]", "", "Mpc/h", None),
        ("[h Mpc^-1]", "[h^-3 Mpc^3]", "Mpc/h", "c"),
        ("(h/Mpc)", "[(Mpc/h)^3 km/s]", "Mpc/h", "km/s"),
    ],
)
def test_the_units_that_a_header_states(tmp_path, k, value, length, velocity):
    header = f"k_min {k},k_max {k},value {value},error\n"
    table = read_power_table(saved(tmp_path, header + BANDS.replace(" ", ",")), {})
    assert (table.length_unit, table.velocity_unit) == (length, velocity)
    assert table.values.tolist() == [90, 60, 40]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PLAIN + BANDS.replace("0.01 0.02", "0.005 0.02"), {}, "0 to 0.01 and 0.005 .* overlap"),
        (PLAIN + BANDS + "0.00 0.01 90 30\n", {}, "overlap"),
        (PLAIN + BANDS.replace("0.02 0.03", "0.03 0.02"), {}, "k_min < k_max"),
        (PLAIN + BANDS.replace(" 10\n", " 0\n"), {}, "errors must be above zero"),
        (PLAIN + BANDS.replace("60", "nan"), {}, "line 3.*not a number"),
        (PLAIN + BANDS, {"k_range": (0.5, 1)}, "keep none"),
        (BANDS, {}, "must name either k_min and k_max, or k; and value"),
        ("# k is in h/Mpc\n" + PLAIN + BANDS, {}, "speaks of Mpc/h.*length_unit"),
        ("# k_min k_max value [10^3 Mpc^3] error\n" + BANDS, {}, "not understood"),
        ("# k_min [h/Mpc] k_max value error\n" + BANDS, {"length_unit": "Mpc"}, "disagree"),
        ("# k_min [h/Mpc] k_max value [Mpc^3] error\n" + BANDS, {}, "disagree"),
    ],
)
def test_bad_tables(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read_power_table(saved(tmp_path, text), {}, **options)


def test_cut_bands_leave_the_covariance_and_may_hold_nan(tmp_path):
    path = saved(tmp_path, PLAIN + BANDS.replace("90 30", "nan nan"))
    table = read_power_table(path, {}, k_range=(0.01, 1))
    correlation = saved(tmp_path, "1 0.2 0.1\n0.2 1 0.5\n0.1 0.5 1\n", "correlation.txt")
    np.testing.assert_allclose(read_covariance(correlation, table), [[400, 100], [100, 100]])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(2), "is 2 x 2, but .* must be 3 x 3"),
        ([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]], "not positive definite"),
        (np.diag([900, -400, 100]), "not positive definite"),
        ([[1, 0.3, 0], [0, 1, 0], [0, 0, 1]], "not symmetric"),
        (np.diag([30, 20, 10]), "not the square of the errors"),
    ],
)
def test_bad_covariances(tmp_path, matrix, message):
    table = read_power_table(saved(tmp_path, PLAIN + BANDS), {})
    np.savetxt(tmp_path / "covariance.txt", matrix)
    with pytest.raises(InputError, match=message):
        read_covariance(tmp_path / "covariance.txt", table)


@pytest.mark.parametrize("n_k", [3, 5])
def test_a_window_keeps_its_orientation_in_every_format(tmp_path, n_k):
    table = read_power_table(saved(tmp_path, PLAIN + BANDS), {})
    window = 1.0 + np.arange(3 * n_k).reshape(3, n_k)
    np.savetxt(tmp_path / "w.txt", window)
    np.save(tmp_path / "w.npy", window)
    np.savez(tmp_path / "w.npz", other=window.T, window=window)
    fits.writeto(tmp_path / "w.fits", window)
    for name in ("w.txt", "w.npy", "w.npz:window", "w.fits"):
        np.testing.assert_array_equal(read_window(tmp_path / name, table, 1, n_k), window)
    with pytest.raises(InputError, match=f"window: .* is 3 x {n_k}, but must be 3 x 4"):
        read_window(tmp_path / "w.txt", table, 1, 4)


def test_a_reference_in_any_order_and_unit(tmp_path):
    path = tmp_path / "reference.txt"
    np.savetxt(path, REFERENCE)
    np.testing.assert_allclose(read_reference_power(path, 0.5), REFERENCE)
    in_h = (REFERENCE * [2, 1 / 8, 1 / 8])[::-1, [2, 0, 1]]
    np.savetxt(path, in_h, header="P_gg_total k [h/Mpc] P_ge")
    np.testing.assert_allclose(read_reference_power(path, 0.5), REFERENCE)


def test_a_table_of_several_references(tmp_path):
    path = tmp_path / "reference.txt"
    np.savetxt(path, np.c_[REFERENCE, 2 * REFERENCE[:, 1:]], header="k P_ge_a P_gg_a P_ge_b P_gg_b")
    np.testing.assert_allclose(read_reference_power(f"{path}:b", 0.7), REFERENCE * [1, 2, 2])
    np.testing.assert_allclose(read_reference_power(f"{path}:P_ge_a", 0.7), REFERENCE[:, :2])
    with pytest.raises(InputError, match="choose them as FILE:"):
        read_reference_power(path, 0.7)
