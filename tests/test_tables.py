import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from recco_like import InputError
from recco_like.io import curves
from recco_like.io.files import read_yaml, writing
from recco_like.io.tables import read_table

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
Z = np.linspace(0.05, 1.95, 20)
NZ = Z**2 * np.exp(-4 * Z)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def save(content):
        if isinstance(content, np.ndarray):
            np.savetxt(path, content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@SEEDED
@given(
    values=arrays(
        float, st.tuples(st.integers(1, 6), st.integers(2, 5)), elements=st.floats(-1e9, 1e9)
    ),
    dialect=st.sampled_from(
        [(d, ".") for d in (" ", "\t", ",", ", ", ";", " | ")] + [(d, ",") for d in " \t;"]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    top=st.sampled_from([[], ["# µK, z; n"], ["Survey of 2024, second release", ""], ["z dndz"]]),
    exponent=st.sampled_from("eED"),
)
def test_every_dialect_gives_the_same_numbers(
    saved, values, dialect, encoding, newline, top, exponent
):
    delimiter, mark = dialect
    rows = [
        delimiter.join(f"{x:.17e}".replace(".", mark).replace("e", exponent) for x in row)
        for row in values
    ]
    path = saved((newline.join(top + rows) + newline).encode(encoding))
    np.testing.assert_array_equal(read_table(path).values, values)


@SEEDED
@given(st.one_of(st.binary(max_size=60), st.text('0123456789.,;eD-+ \t\n#"z:[]{}&*!', max_size=60)))
def test_any_content_gives_a_result_or_our_error(saved, content):
    path = saved(content)
    for read in (
        lambda: read_table(path).values,
        lambda: curves.read_nz(path, None)[1],
        lambda: len(read_yaml(path)),
    ):
        try:
            assert np.isfinite(read()).all()
        except InputError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.1 1\n0.2 x\n0.3 1", "line 2: 'x' is not a number"),
        ("0.1 x\n0.2 1\n0.3 1", "line 1: 'x' is not a number"),
        ("O.1 1\n0.2 1\n0.3 1\n0.4 1", "line 1: 'O.1' is not a number"),
        ("0.1 1\n0.2 nan\n0.3 1", "'nan' is not a number"),
        ("0.1 1\n0.2 1 2\n0.3 1", "line 2: 3 columns"),
        ("0.1,1,1\n0.2,,1\n0.3,1,1", "empty cell"),
        ("1,000;0.5\n2,000;0.5\n3,000;0.5", "one decimal mark"),
        ("0.1 1\n0.1 2\n0.3 1", "repeats or turns back"),
        ("0.1 1\n0.2 -2\n0.3 1", "negative at z = 0.2"),
        ("0.1 0\n0.2 0\n0.3 0", "zero everywhere"),
        ("n z\n0.1 1\n0.2 2\n0.3 3", "must be the first column"),
        ("0 1\n10 1\n20 1", "really redshift"),
        ("z,n\n#DIV/0!,1\n0.2,1\n0.3,1\n0.4,1", "line 2: '#DIV/0!' is not a number"),
        ("z,n,m\n0.1,1,\n0.2,1,\n0.3,1,", "column 'm' has no values"),
        ("z n error\n0.1 1 1\n0.2 2 1\n0.3 1 1", "'error' is not a sample"),
        ("# nothing", "no rows"),
    ],
)
def test_bad_tables_name_the_cause(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        curves.read_nz(saved(text), None)


def test_fortran_drops_the_letter_of_long_exponents(saved):
    assert read_table(saved("1.5-103 2.D0\n")).values.tolist() == [[1.5e-103, 2.0]]


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        (np.column_stack([Z, 1e6 * NZ]), None),
        (np.column_stack([Z, NZ])[::-1], [0, 1]),
        (np.column_stack([Z - 0.05, Z, Z + 0.05, NZ]), None),
        (np.column_stack([Z - 0.05, Z, Z + 0.05, NZ]), [1, 3]),
        (np.column_stack([Z - 0.05, Z + 0.05, NZ]), None),
        (np.column_stack([Z - 0.04, Z + 0.04, Z, NZ]), None),
        (np.column_stack([Z, 1 + 0 * Z, NZ]), [2]),
    ],
)
def test_layouts_of_dndz(saved, table, columns):
    z, n = curves.read_nz(saved(table), columns)
    np.testing.assert_allclose(z, Z)
    np.testing.assert_allclose(n, [NZ / np.trapezoid(NZ, Z)])


def test_noise_curves_are_checked(saved):
    ell = np.arange(40.0, 3001)
    noise = 1e-5 * (1 + (300 / ell) ** 3)
    np.testing.assert_allclose(
        curves.read_noise_curve(saved(np.c_[ell, noise]), None, 3000)[1], noise
    )
    for table, cause in [
        (np.c_[ell, noise][:-5], "short of ell_max"),
        (np.c_[ell, noise * ell**2 / (2 * np.pi)], "suggests D_ℓ"),
        (np.c_[ell, noise * 1e-12], "suggests K²"),
        (np.c_[ell, noise, noise], "cmb_noise_column"),
    ]:
        with pytest.raises(InputError, match=cause):
            curves.read_noise_curve(saved(table), None, 3000)


def test_band_tables(saved):
    bands = curves.read_bands(saved("GHz;FWHM;white\n150;1,4;10\n90;2,2;8\n"))
    assert bands.tolist() == [[90, 2.2, 8, 0, 3.5], [150, 1.4, 10, 0, 3.5]]
    with pytest.raises(InputError, match="must be column 1"):
        curves.read_bands(saved("GHz white FWHM\n150 10 1.4\n"))
    with pytest.raises(InputError, match="frequency in GHz"):
        curves.read_bands(saved("150e9 1.4 10\n"))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(RuntimeError), writing(path, overwrite=True) as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
    with pytest.raises(InputError, match="exists"), writing(path, overwrite=False):
        pass
