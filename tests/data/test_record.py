"""What a file says about itself, in the newest format and in the older ones."""

import json
from dataclasses import replace

import numpy as np
import pytest

from recco_like import InputError
from recco_like.data.filters import Filters, MapSpectra, Origin
from recco_like.data.index import GalaxyLabel, MapIndex, VelocityLabel
from recco_like.data.record import Record, SkyRecord
from recco_like.io.velocity_maps import VelocityMaps

KEYS = {"n_bins": 2, "non_gaussian": True, "relativistic": True, "redshift_space": True}
SAMPLES = (GalaxyLabel(0, "lrg"), GalaxyLabel(0, "elg"))
TWO_TRACERS = MapIndex(tuple(VelocityLabel(sample, 0, ell_range=1) for sample in SAMPLES), SAMPLES)
ELL = np.arange(9.0)
ONE_MAP = {"temperature": ELL, "cross": np.outer(ELL, [2, 3])}
GALAXIES = {"ell_nodes": np.array([1, 4, 8]), "galaxy": np.ones((3, 2, 2))}


def test_a_file_keeps_its_index_and_what_made_it(tmp_path):
    record = Record(
        content="velocity",
        experiment=KEYS,
        sky=SkyRecord.of("haloes", KEYS | {"gas_model": "ejected"}),
        stated=("n_bins",),
        reconstruction={"nside": 1, "measured_weights": True},
        inputs={"temperature": [{"name": "carte à 90 GHz.fits", "sha256": "0" * 64}]},
    )
    spectra = MapSpectra(**ONE_MAP, **GALAXIES)
    filters = Filters(np.ones((9, 2)), spectra, 2, np.ones((9, 1)), TWO_TRACERS)
    VelocityMaps(np.ones((4, 12)), record, filters=filters).write(tmp_path / "v.fits")
    maps = VelocityMaps.read(tmp_path / "v.fits")
    assert maps.record == record and maps.record.version == 4
    assert maps.index == maps.filters.index == TWO_TRACERS
    assert replace(maps, maps=maps.maps[:2]).index == TWO_TRACERS.without_galaxies()
    assert {type(value) for value in record.to_cards().values()} == {str, int}


def test_a_sky_has_the_terms_of_its_simulator_and_not_of_its_keys():
    def terms(kind, keys):
        physics = SkyRecord.of(kind, keys).physics
        return {name for name in ("non_gaussian", "relativistic", "one_loop") if physics[name]}

    assert terms("mock", KEYS) == {"non_gaussian", "relativistic"}
    assert terms("gaussian", KEYS) == {"relativistic"}
    assert terms("haloes", KEYS | {"non_gaussian": False}) == {"non_gaussian", "one_loop"}
    assert terms("haloes", KEYS | {"redshift_space": False}) == {"non_gaussian"}


def test_an_old_file_gets_its_index_its_sky_and_an_axis_of_channels():
    options = json.dumps({"realisation": 0, "haloes": True})
    cards = {"RECCOFMT": 3, "EXPERMNT": json.dumps(KEYS), "OPTIONS": options}
    record = Record.from_cards(cards, "old.fits")
    assert record.sky == SkyRecord.of("haloes", KEYS) and record.stated is None
    origin = Origin.of("old.fits", record, ONE_MAP | GALAXIES)
    assert origin.index == MapIndex.regular(2)
    assert (origin.measured.tt.shape, origin.measured.tg.shape) == ((9, 1, 1), (9, 1, 2))
    np.testing.assert_array_equal(origin.measured.channels[0].cross, ONE_MAP["cross"])


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"RECCOFMT": 5}, "version 5 needs a newer recco_like"),
        ({"RECCOFMT": 4, "MAPINDEX": '{"galaxies":{}}'}, "header is damaged"),
        ({"RECCOFMT": 4, "SKY": '{"kind":"mock"}'}, "header is damaged"),
    ],
)
def test_a_header_that_cannot_be_read_is_named(cards, cause):
    with pytest.raises(InputError, match=f"v.fits: .*{cause}"):
        Record.from_cards(cards, "v.fits")
