"""What works for any Cobaya component works for ours."""

import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.yaml import yaml_dump_file, yaml_load, yaml_load_file
from helpers import SMALL, cobaya_info

import recco_like
from recco_like import Experiment, InputError, VelocityTheory
from recco_like.cobaya.chains import Chain
from recco_like.data.filters import Origin
from recco_like.data.record import Record

COSMOLOGY = Experiment.load(SMALL).cosmology


class FreeBias(VelocityTheory):
    params = {"b_v": {"prior": {"min": 0, "max": 2}}, "electron_A": 0.5}  # noqa: RUF012


def test_params_in_our_block_or_a_subclass_keep_the_other_defaults():
    inner = cobaya_info(params=FreeBias.params) | {"params": COSMOLOGY}
    subclass = inner | {"theory": {"camb": {}, "own": {"external": FreeBias, "experiment": SMALL}}}
    outer = cobaya_info() | {"params": COSMOLOGY | FreeBias.params}
    point, values = {"b_v": 0.7, "photoz_sigma0": 0.05, "photoz_bias": 0.0}, []
    for model in map(get_model, (inner, subclass, outer)):
        assert set(model.parameterization.sampled_params()) == point.keys()
        values.append(model.loglike(point)[0])
    assert values == pytest.approx([values[0]] * 3)


def test_numpy_numbers_and_prefixed_labels():
    experiment = SMALL | {"n_bins": np.int64(3), "nz_smail": np.array([2, 1, 0.3])}
    options = {"L_max": np.int32(12), "f_sky": np.float32(0.5), "prefix": "wise_"}
    info = cobaya_info(options, experiment=experiment, prefix="wise_", accuracy=np.float64(1))
    labels = get_model(info | {"params": COSMOLOGY}).parameterization.labels()
    assert "wise" in labels["wise_electron_A"] and len(set(labels.values())) == len(labels)


@pytest.mark.parametrize(
    "name",
    [n for n in recco_like.__all__ if n.endswith(("Likelihood", "Theory")) and n != "Likelihood"],
)
def test_documentation_and_bibliography(name):
    component = getattr(recco_like, name)
    assert "2111.11526" in component.get_bibtex()
    assert {"prefix", "speed"} <= yaml_load(component.get_defaults(return_yaml=True)).keys()


def test_post_and_a_nested_samplers_burn_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    info = cobaya_info({"L_min": 3, "L_max": 5})
    info["params"]["b_v"] = {"prior": {"min": 0.5, "max": 1.5}, "ref": 1}
    sampler = {"mcmc": {"max_samples": 20, "measure_speeds": False, "seed": 1}}
    chain = run(info | {"sampler": sampler, "output": "c"})[1].samples()
    post = {
        "suffix": "p",
        "remove": {"params": ["snr_total"]},
        "add": {"params": {"snr_total": None}},
    }
    again = run({"output": "c", "post": post, "debug": 30})[1].samples()[0]
    np.testing.assert_allclose(again["snr_total"], chain["snr_total"], rtol=1e-5)

    assert Chain("c").samples.numrows == 14
    nested = yaml_load_file("c.updated.yaml") | {"sampler": {"polychord": {}}}
    yaml_dump_file("c.updated.yaml", nested, error_if_exists=False)
    assert Chain("c").samples.numrows == 20


def test_maps_are_refused_only_for_keys_that_changed_their_estimator():
    origin = Origin("v.fits", Record(experiment=Experiment.load(SMALL).record()))
    harmless = {"magnification_slope": 0.5, "non_gaussian": True, "knots": [0, 1], "b_phi_p": 1.6}
    assert Experiment.load(SMALL | harmless, remote_dipole=True).check_origin(origin) == {}
    assert Experiment.load(SMALL, pressure_scale=0.5).check_origin(origin) == {"pressure_scale": 1}
    for key, value in {"deproject": "tsz", "photoz_sigma0": 0.01, "ell_max": 1900}.items():
        with pytest.raises(InputError, match=f"v.fits.*{key}"):
            Experiment.load(SMALL | {key: value}).check_origin(origin)
