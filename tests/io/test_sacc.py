import gzip
import logging
from pathlib import Path

import numpy as np
import pytest
import sacc
from helpers import SMALL, prepared
from scipy.stats import multivariate_t

from recco_like import Experiment, InputError, Model
from recco_like.io.band_powers import BandPowers
from recco_like.io.distributions import read_nz
from recco_like.likelihood.choose import BAND_POWERS, FULL_SKY, make_fit
from recco_like.simulation.mock import mock_band_powers, mock_maps
from recco_like.theory.covariance.prediction import joint_covariance


@pytest.fixture(scope="module")
def path(small, tmp_path_factory):
    path = tmp_path_factory.mktemp("sacc") / "bands.sacc"
    mock_band_powers(small, {}, 1, L_max=24, band_width=8, galaxies=True).write(path)
    return str(path)


def fit(path, spectra=None, L_min=1, L_max=24, n_simulations=None):
    options = {"spectra": spectra, "L_min": L_min, "L_max": L_max, "n_simulations": n_simulations}
    return make_fit(path, options, BAND_POWERS)


def direct(small, path, keep):
    """The residuals and their covariance, from the plain package and `predict`."""
    data = sacc.Sacc.load_fits(path)
    spectra, residuals, rows = joint_covariance(small.predict(24, b_v=1.2, fNL=30)), [], []
    for row, point in enumerate(data.data):
        if keep("".join(sorted(name[0] for name in point.tracers)), point["ell"]):
            a, b = (int(name[2:]) + 3 * (name[0] == "g") for name in point.tracers)
            residuals.append(
                point.value - point["window"].weight[1:, point["window_ind"]] @ spectra[:, a, b]
            )
            rows.append(row)
    sigma = np.sqrt(np.diag(data.covariance.dense)[rows])
    return np.array(residuals) / sigma, data.covariance.dense[np.ix_(rows, rows)] / np.outer(
        sigma, sigma
    )


@pytest.mark.parametrize(
    ("spectra", "L_min"), [(None, 1), (["gv"], 1), (["vv", "gg"], 9), (["vv"], 1)]
)
def test_chi_squared_for_any_choice(small, path, spectra, L_min):
    residuals, covariance = direct(
        small, path, lambda kind, ell: kind in (spectra or kind) and ell >= L_min
    )
    found = prepared(fit(path, spectra, L_min), small)(b_v=1.2, fNL=30)
    assert found == pytest.approx(
        -0.5 * residuals @ np.linalg.solve(covariance, residuals), rel=1e-6
    )


def test_few_simulations_give_a_multivariate_t(small, path):
    residuals, covariance = direct(small, path, lambda kind, ell: True)
    freedom = 100 - residuals.size
    t = multivariate_t(shape=covariance * 99 / freedom, df=freedom)
    found = prepared(fit(path, n_simulations=100), small)(b_v=1.2, fNL=30)
    assert found == pytest.approx(t.logpdf(residuals) - t.logpdf(0 * residuals), rel=1e-6)


def test_a_file_built_by_hand_in_another_order(small, path, tmp_path):
    ours, theirs = sacc.Sacc.load_fits(path), sacc.Sacc()
    for name, tracer in reversed(ours.tracers.items()):
        extra = (tracer.z, 5 * tracer.nz) if name[0] == "g" else ()
        theirs.add_tracer("NZ" if extra else "Misc", name, *extra)
    order = np.random.default_rng(0).permutation(len(ours))
    for point in (ours.data[i] for i in order):
        window = sacc.BandpowerWindow(
            np.arange(1, 25), point["window"].weight[1:, [point["window_ind"]]]
        )
        theirs.add_data_point(
            "cl_00", point.tracers[::-1], point.value, ell=point["ell"], window=window, window_ind=0
        )
    theirs.add_covariance(ours.covariance.dense[np.ix_(order, order)])
    theirs.save_fits(str(tmp_path / "hand.fits"))
    assert prepared(fit(tmp_path / "hand.fits"), small)(b_v=0.8) == pytest.approx(
        prepared(fit(path), small)(b_v=0.8)
    )
    with pytest.raises(InputError, match=r"g_\d has mean redshift"):
        prepared(fit(tmp_path / "hand.fits"), Model(Experiment.load(SMALL, z_max=1.4)))
    own = Experiment.load(nz_file=tmp_path / "hand.fits", ell_max=2000)
    assert np.isfinite(prepared(fit(tmp_path / "hand.fits"), Model(own))())


def test_mocks_scatter_as_their_covariance_says(small):
    spectra, chi2 = joint_covariance(small.predict(24)), []
    for seed in range(25):
        bands = mock_band_powers(small, {}, seed, L_max=24, band_width=12, f_sky=0.5, galaxies=True)
        a, b = bands.positions.T
        residuals = bands.values - np.einsum("rl,lr->r", bands.windows[:, 1:], spectra[:, a, b])
        chi2.append(residuals @ np.linalg.solve(bands.covariance, residuals) / residuals.size)
    assert np.mean(chi2) == pytest.approx(1, abs=0.15)


def test_unbinned_spectra_equal_their_maps(small, tmp_path):
    mock_maps(small, {}, 5, nside=8, band_limit=10, galaxies=True).write(tmp_path / "maps.fits")
    mock_band_powers(small, {}, 5, 10, None, galaxies=True).write(tmp_path / "cl.sacc")
    assert BandPowers.read(tmp_path / "cl.sacc").record.seed == 5
    for galaxies in (False, True):
        fits = (
            make_fit(tmp_path / n, {"L_min": 2, "L_max": 10, "galaxies": galaxies})
            for n in ("maps.fits", "cl.sacc")
        )
        from_maps, from_spectra = (prepared(one, small)(b_v=1.1) for one in fits)
        assert from_spectra == pytest.approx(from_maps, abs=1e-3)
    gappy = sacc.Sacc.load_fits(str(tmp_path / "cl.sacc"))
    gappy.remove_selection(tracers=("v_0", "v_0"), ell=7)
    gappy.save_fits(str(tmp_path / "gappy.sacc"))
    with pytest.raises(InputError, match="at L = 7 is there 0 times"):
        prepared(make_fit(tmp_path / "gappy.sacc", {"L_max": 10}), small)
    with pytest.raises(InputError, match="needs band-power windows"):
        fit(tmp_path / "cl.sacc")


def test_bad_choices_are_refused(small, path, mock_file):
    for make, cause in [
        (lambda: fit(path, ["vg"]), "unknown spectrum"),
        (lambda: fit(path, ["gv", "gv_odd"]), "choose one"),
        (lambda: fit(path, L_min=23), "no band"),
        (lambda: fit(path, n_simulations=50), "too few"),
        (lambda: fit(mock_file), "not a SACC file"),
        (lambda: make_fit(path, {"L_max": 12}, FULL_SKY), "use BandpowerLikelihood"),
    ]:
        with pytest.raises(InputError, match=cause):
            prepared(make(), small)


@pytest.mark.parametrize("others", [[], ["gg"]])
def test_the_odd_part(small, path, tmp_path, others):
    data = sacc.Sacc.load_fits(path)
    residuals, correlation = direct(small, path, lambda kind, ell: True)
    unit = np.diag(np.sqrt(np.diag(data.covariance.dense)))

    def rows(*tracers):
        return unit[data.indices(tracers=tracers)]

    pairs = [(a, b) for a in range(3) for b in range(3)]
    matrix = [rows(f"g_{a}", f"v_{b}") - rows(f"g_{b}", f"v_{a}") for a, b in pairs if a < b]
    matrix = np.vstack(matrix + [rows(f"g_{a}", f"g_{b}") for a, b in pairs if a >= b and others])
    odd = matrix @ residuals
    expected = -0.5 * odd @ np.linalg.solve(matrix @ correlation @ matrix.T, odd)
    for point in data.data:
        if (g := point.tracers[0])[0] == "g" and (v := point.tracers[1])[0] == "v":
            point.value += 1e-5 * (1 + int(g[2]) * int(v[2]))
    data.save_fits(str(tmp_path / "foreground.sacc"))
    for one in (path, tmp_path / "foreground.sacc"):
        found = prepared(fit(one, ["gv_odd", *others]), small)(b_v=1.2, fNL=30)
        assert found == pytest.approx(expected, rel=1e-6)


ELL = np.arange(24)
WINDOWS = np.array([band == (ELL - 2) // 10 for band in range(2)]).T / 10
LAYOUTS = {
    "matrix": sacc.BandpowerWindow(ELL, WINDOWS),
    "curves": [sacc.Window(ELL, column) for column in WINDOWS.T],
    "top-hats": [sacc.TopHatWindow(2, 12), sacc.TopHatWindow(12, 22)],
}


def pipeline_file(rows, layout="matrix"):
    """Row i has the value i and the variance i + 1."""
    data, z = sacc.Sacc(), np.linspace(0, 2, 30)
    for name, mean in (("lens10", 1.2), ("lens2", 0.6), ("source0", 1.0)):
        data.add_tracer("NZ", name, z, np.exp(-(((z - mean) / 0.1) ** 2)))
    for name in ("v_0", "odd_one", "stranger"):
        data.add_tracer("Misc", name)
    for kind, *tracers in rows:
        values = len(data) + np.arange(2.0)
        data.add_ell_cl(kind, *tracers, ELL @ WINDOWS, values, window=LAYOUTS[layout])
    data.add_theta_xi("galaxy_density_xi", "lens2", "lens2", 5.0, 1.0)
    data.add_covariance(np.diag(1.0 + np.arange(len(data))))
    return data


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", ["fits", "hdf5"])
def test_files_of_survey_pipelines(tmp_path, caplog, layout, form):
    rows = [("cl_0b", "lens10", "v_0"), ("cl_0e", "lens10", "v_0"), ("cl_0e", "lens2", "source0")]
    rows += [("cl_00_null", "v_0", "v_0"), ("galaxy_density_cl", "lens2", "lens2")]
    plain, packed = tmp_path / "plain.sacc", tmp_path / "packed.fits"
    getattr(pipeline_file(rows, layout), f"save_{form}")(str(plain))
    packed.write_bytes(gzip.compress(plain.read_bytes()))
    for one in (plain, packed):
        bands = BandPowers.read(one)
        assert bands.kinds.tolist() == ["gv", "gv", "gg", "gg"]
        assert bands.bins.tolist() == [[1, 0], [1, 0], [0, 0], [0, 0]]
        assert bands.values.tolist() == [2, 3, 8, 9]
        assert bands.covariance.tolist() == np.diag([3, 4, 9, 10]).tolist()
        np.testing.assert_allclose(bands.windows[:, :22], np.tile(WINDOWS[:22].T, (2, 1)))
    for source, columns, means in [(packed, None, [0.6, 1.2]), (f"{plain}:source0", None, [1])]:
        z, n = read_nz(source, columns)
        np.testing.assert_allclose(np.trapezoid(z * n, z), means, atol=1e-4)
    assert all(record.levelno < logging.WARNING for record in caplog.records)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([("cl_00", "lens2", "stranger")], "cannot place the tracer 'stranger'"),
        ([("cl_00", "lens2", "v_0"), ("cl_0e", "v_0", "lens2")], "types cl_00, cl_0e"),
        ([("cl_bb", "v_0", "v_0")], "no spectra.*cl_bb"),
    ],
)
def test_doubtful_rows_are_refused(tmp_path, rows, cause):
    pipeline_file(rows).save_fits(path := str(tmp_path / "doubt.sacc"))
    with pytest.raises(InputError, match=cause):
        BandPowers.read(path)
    Path(path).write_bytes(Path(path).read_bytes()[:-4000])
    with pytest.raises(InputError, match="damaged"):
        BandPowers.read(path)
