"""Cleaning by what the library's structures are like."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import atlasfusion
from atlasfusion.geometry.grid import Grid, Volume
from atlasfusion.measures.pieces import cleaned
from support import array, image

BODY, SPECK, HOLE, TWIN = np.s_[2:8, 2:8, 2:8], np.s_[12, 12, 12], np.s_[4, 4, 4], np.s_[10:15, 2:7, 2:7]


def drawn(*parts):
    labels = np.zeros((16, 16, 16), np.uint16)
    for where, label in parts:
        labels[where] = label
    return labels


def clean(found, *examples):
    found, *examples = (Volume(labels, Grid(labels.shape, np.eye(4))) for labels in (found, *examples))
    return cleaned(found, examples, np.zeros(found.grid.shape, bool))


def test_specks_and_holes_go_unless_an_atlas_has_them():
    whole, specked, holed = drawn((BODY, 1)), drawn((BODY, 1), (SPECK, 1)), drawn((BODY, 1), (HOLE, 0))
    found = drawn((BODY, 1), (SPECK, 1), (HOLE, 0))
    assert np.array_equal(clean(found, whole), whole)
    assert np.array_equal(clean(found, whole, specked), specked)
    assert np.array_equal(clean(found, whole, holed), holed)


def test_a_speck_goes_to_what_surrounds_it_and_a_large_piece_stays():
    two = drawn((BODY, 1), (TWIN, 2))
    assert np.array_equal(clean(drawn((BODY, 1), (TWIN, 2), (HOLE, 2)), two), two)
    assert np.array_equal(clean(drawn((BODY, 1), (TWIN, 1)), two), drawn((BODY, 1), (TWIN, 1)))


def test_a_hole_in_a_slice_is_filled():
    assert np.array_equal(clean(drawn((BODY, 1), (HOLE, 0))[4:5], drawn((BODY, 1))[4:5]), drawn((BODY, 1))[4:5])


@given(st.integers(0, 1000))
def test_an_atlas_is_clean_by_its_own_measure(seed):
    labels = np.random.default_rng(seed).choice(3, (6, 7, 8), p=[0.15, 0.8, 0.05]).astype(np.uint16)
    assert np.array_equal(clean(labels, labels), labels)


def test_cleaning_can_be_switched_off():
    grey = image(np.random.default_rng(0).random((16, 16, 16), np.float32))
    bridges = [np.s_[7:13, 7, 7], np.s_[7:13, 6, 6], np.s_[7:13, 5, 5]]
    atlases = [(grey, image(drawn((BODY, 1), (bridge, 1), (np.s_[12, 5:8, 5:8], 1)))) for bridge in bridges]
    for cleaning, kept in (("learned", 0), ("no", 1)):
        result = atlasfusion.segment(grey, atlases=atlases, registered=True, method="vote", cleaning=cleaning)
        assert array(result.labels)[12, 6, 6] == kept and array(result.labels)[BODY].all()
