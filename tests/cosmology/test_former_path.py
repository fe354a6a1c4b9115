"""The import path that release aec22e4 documented."""

import recco_like
from recco_like.cosmology import state
from recco_like.theory.cosmology.state import CosmologySource


def test_a_users_source_of_cosmology_still_imports():
    assert state.Cosmology is recco_like.Cosmology
    assert state.CosmologySource is CosmologySource
