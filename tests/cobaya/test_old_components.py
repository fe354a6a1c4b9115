"""A chain from before the option `components_from` keeps the components that it started with."""

import numpy as np
import pytest
from cobaya import LoggedError, run
from cobaya.yaml import yaml_dump_file, yaml_load_file
from helpers import cobaya_info


def chain_input(mock_file, samples, **options):
    """The theory lacks noise terms that the file's model has, so their components differ."""
    likelihood = {"data": mock_file, "L_max": 6, "n_components": 1, "galaxies": True, **options}
    info = cobaya_info(likelihood, noise_terms=["n0", "cal"], accuracy=0.6)
    info["params"]["b_v"] = {"prior": {"min": 0.2, "max": 2}, "ref": 1, "proposal": 0.1}
    sampler = {"mcmc": {"max_samples": samples, "measure_speeds": False, "seed": 1}}
    return info | {"sampler": sampler, "output": "c"}


def test_resuming_and_post_keep_them(mock_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(chain_input(mock_file, 8, components_from="theory"))
    recorded = yaml_load_file("c.updated.yaml")
    del recorded["likelihood"]["fit"]["components_from"], recorded["likelihood"]["fit"]["k_max"]
    yaml_dump_file("c.updated.yaml", recorded, error_if_exists=False)

    again = {"likelihood": chain_input(mock_file, 0)["likelihood"]}
    post = {"suffix": "p", "remove": {"likelihood": ["fit"]}, "add": again}
    reweighted = run({"output": "c", "post": post, "debug": 30})[1].samples()[0]
    before = np.genfromtxt("c.1.txt", names=True)
    np.testing.assert_allclose(reweighted["chi2__fit"], before["chi2__fit"], atol=1e-3)

    with pytest.raises(LoggedError, match="not compatible"):
        run(chain_input(mock_file, 12, k_max=0.01), resume=True)
    first_point = {"b_v": before["b_v"][0]}
    resumed = run(chain_input(mock_file, 12), resume=True)[1].model
    assert -2 * resumed.loglike(first_point)[0] == pytest.approx(before["chi2"][0], abs=1e-3)
    fresh = run(chain_input(mock_file, 2), force=True)[1].model
    assert abs(-2 * fresh.loglike(first_point)[0] - before["chi2"][0]) > 0.1
