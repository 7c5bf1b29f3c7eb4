from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from template_boxes import bent_atlas, plain_box

from hippoflow.io.template import load_template
from hippoflow.nodes.core.axis import distance_to_axis
from hippoflow.nodes.core.sampling import grid_points, make_affine
from hippoflow.nodes.core.types import Probabilities
from hippoflow.nodes.correct.protocol import LEAST_DICE, fit_protocol, in_protocol
from hippoflow.nodes.correct.second_opinion import Opinion, with_opinion
from hippoflow.nodes.measure.horn import temporal_horn
from hippoflow.nodes.measure.metrics import dice
from hippoflow.nodes.prepare.box_network import BoxReading, reading_of
from hippoflow.nodes.prepare.pieces import largest_piece

SHAPE = (20, 36, 16)
THIRDS = np.broadcast_to((np.arange(36) // 12)[:, None], SHAPE)


def block(*corners):
    values = np.zeros(SHAPE, np.float32)
    values[tuple(slice(*pair) for pair in corners)] = 1
    return values


BAR = block((4, 12), (2, 34), (5, 11))
FOUND = Probabilities(np.stack([BAR * (THIRDS == 2), BAR * (THIRDS < 2)]), calibrated=True)


def test_fluid_is_kept_out_and_is_no_cause_for_doubt():
    fluid = block((0, 6), (0, 36), (0, 16))
    joined = with_opinion(FOUND, Opinion(1 - fluid, THIRDS, BAR * (1 - fluid)))
    assert joined.parts == pytest.approx(FOUND.parts * (1 - fluid), abs=0.02)
    assert joined.measures["second_opinion"] == 1


def test_both_outlines_count_and_the_place_of_a_dispute_is_found():
    short = BAR * block((0, 20), (9, 36), (0, 16))
    joined = with_opinion(FOUND, Opinion(np.ones(SHAPE), THIRDS, short))
    assert joined.parts.sum() == pytest.approx(0.65 * BAR.sum() + 0.35 * short.sum(), rel=1e-4)
    thirds = [joined.measures[f"second_opinion_{name}"] for name in ("tail", "body", "head")]
    assert thirds == pytest.approx([2 * 3 / 13, 1, 1])


def test_an_island_goes_with_its_rim_and_is_counted():
    island = block((16, 18), (20, 23), (6, 8))
    found = Probabilities((BAR + np.maximum(island, 0.2 * ndimage.binary_dilation(island)))[None])
    joined = with_opinion(found, Opinion(np.ones(SHAPE), THIRDS))
    assert joined.parts[0] == pytest.approx(BAR)
    assert joined.measures["islands"] == pytest.approx(12 / (12 + BAR.sum()))
    assert "second_opinion" not in joined.measures


@pytest.mark.parametrize("seed", range(4))
def test_the_largest_piece_is_scipys(seed):
    mask = np.random.default_rng(seed).random((9, 12, 7)) < 0.27
    pieces, _ = ndimage.label(mask)
    found = largest_piece(mask)
    assert found.sum() == np.bincount(pieces[mask]).max() and len(set(pieces[found])) == 1


def traced(seed, protocol):
    """An atlas whose tracing is the network's own outline, changed by `protocol`."""
    atlas = bent_atlas(seed)
    drawn = reading_of(atlas.box, load_template()).hippocampus
    return replace(atlas, parts=protocol(drawn > 0.5, atlas.box)[None].astype(np.float32)), drawn


@pytest.mark.parametrize(
    "protocol",
    [
        lambda inside, box: ndimage.binary_dilation(inside),
        lambda inside, box: np.roll(inside, 2, axis=2),
    ],
    ids=["wider", "higher"],
)
def test_the_network_follows_a_librarys_protocol_in_another_person(protocol):
    fitted = fit_protocol([traced(seed, protocol)[0] for seed in (1, 2)], load_template())
    atlas, drawn = traced(3, protocol)
    adapted, wanted = in_protocol(drawn, atlas.box, fitted), atlas.parts[0] > 0.5
    assert dice(drawn > 0.5, wanted) < 0.9 < dice(adapted > 0.5, wanted)
    assert adapted.sum() == pytest.approx(wanted.sum(), rel=0.05)
    assert fitted.dice > LEAST_DICE


def test_the_network_has_no_say_in_a_protocol_of_the_head_alone():
    def head(inside, box):
        return inside & (box.warp[1] > -20)

    assert (
        fit_protocol([traced(seed, head)[0] for seed in (1, 2)], load_template()).dice < LEAST_DICE
    )


def test_the_horn_ends_where_the_tail_begins_in_any_pose_and_needs_a_whole_view():
    box = plain_box()
    box = replace(box, to_template=box.to_template @ make_affine([1, 0.9, 1.1], [0, 3, -4]))
    place = grid_points(box.image.shape, box.to_template)
    tube = (distance_to_axis(place + np.reshape([8, 0, 0], (3, 1, 1, 1))) < 3).astype(np.float32)
    far = distance_to_axis(place + np.reshape([-19, 0, 0], (3, 1, 1, 1))) < 1.5
    far &= distance_to_axis(place) > 16
    hippocampus = (distance_to_axis(place) < 4).astype(np.float32)
    reading = BoxReading(0 * tube, hippocampus, tube + far, 0 * tube)
    assert far[place[1] > -31].sum() > 50
    assert temporal_horn(replace(reading, hippocampus=0 * tube), box) is None
    assert temporal_horn(reading, box).sum() == pytest.approx(tube[place[1] > -31].sum(), abs=25)
    assert temporal_horn(reading, replace(box, valid=box.valid & (place[0] > -30))) is None
