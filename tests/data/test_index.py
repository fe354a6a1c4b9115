"""The index of the maps."""

import json

import pytest

from recco_like.data.index import GalaxyLabel, MapIndex, VelocityLabel, index_of_maps


def test_the_maps_run_over_bins_and_then_over_channels():
    index = MapIndex.of_keys({"n_bins": 3, "channels": [90, 150]})
    assert index.bins.tolist() == index.samples.tolist() == [0, 1, 2, 0, 1, 2]
    assert index.channels.tolist() == [0, 0, 0, 1, 1, 1]
    assert index.of_channel(1).tolist() == [3, 4, 5]
    assert index.row(GalaxyLabel(2)) == 8 == len(index) - 1


def test_estimators_may_share_one_galaxy_map():
    index = MapIndex.of_keys({"n_bins": 3, "survey": "single"})
    assert (index.n_galaxies, index.samples.tolist()) == (1, [0, 0, 0])
    assert index == MapIndex.of_counts(n_velocities=3, n_channels=1, n_galaxies=1)


def test_tracers_and_ranges_survive_a_file():
    galaxies = (GalaxyLabel(0, "lrg"), GalaxyLabel(1, "lrg"), GalaxyLabel(0, "elg"))
    velocities = (
        VelocityLabel(galaxies[2], bin=0, channel=1, ell_range=2),
        VelocityLabel(galaxies[0], bin=1, channel=0, ell_range=3),
    )
    index = MapIndex(velocities, galaxies)
    assert MapIndex.from_columns(json.loads(json.dumps(index.to_columns()))) == index
    assert index.samples.tolist() == [2, 0]


@pytest.mark.parametrize(
    ("stored", "n_maps", "counts"),
    [
        (MapIndex.regular(2, 2), 6, (4, 2, 2)),
        (MapIndex.regular(2, 2), 4, (4, 0, 2)),
        (None, 6, (6, 0, 1)),
    ],
    ids=["with galaxies", "without", "another program's"],
)
def test_a_files_index_has_the_maps_that_it_holds(stored, n_maps, counts):
    index = index_of_maps(stored, n_maps)
    assert (index.n_velocities, index.n_galaxies, index.n_channels) == counts
