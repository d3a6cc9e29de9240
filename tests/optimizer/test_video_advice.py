"""Key frames, skipping and barred encodings in advice."""

import pytest

import optimizer
from optimizer.fleets.devices import Device, options_of, tail_times
from optimizer.fleets.queueing import FleetSimulation, SharedResources
from optimizer.fleets.schema import SharedServer
from splitplan.reports.advice_text import advice_remarks
from tests.helpers import chain, encoding_entry

H264 = encoding_entry("h264-30", 1380, 0.95, key_frame_bytes=20_000, key_frame_share=0.02, encode_ms=0, decode_ms=0)
CAMERA = chain(
    (0, 500_000, {"device_time_ms": 0, "accuracy": 1, "encodings": [H264]}),
    (500, 0, {"device_time_ms": 20, "accuracy": 1}),
    accuracy=1,
    accuracy_metric="box F1",
    skipping=[
        {"threshold": 0.01, "skipped_share": 0.6, "accuracy": 0.97, "encodings": {"c0": [H264 | {"accuracy": 0.93}]}}
    ],
)


def replayed(cameras=1, **keys):
    device = Device(**{"frame_rate_hz": 2, "deadline_ms": 100, "uplink_mbps": 1, "max_accuracy_drop": 0.1} | keys)
    (option,) = (each for each in options_of(device, CAMERA) if each.encoding == "h264-30")
    resources = SharedResources(SharedServer(tails=[tail_times(option, CAMERA)]), False)
    return FleetSimulation.with_about(10_000, resources, [device] * cameras).replay([option] * cameras)


@pytest.mark.parametrize(("keys", "late"), [({}, 0.02), ({"deadline_ms": 200}, 0), ({"skip_unchanged": 0.01}, 0.008)])
def test_key_frames_are_late_where_the_mean_frame_is_not(keys, late):
    """A key frame takes 160 ms on the link, and the mean frame 11."""
    assert 1 - replayed(**keys).on_time_share == pytest.approx(late, abs=0.002)


def test_an_overdue_key_frame_holds_up_the_frames_behind_it():
    """It leaves the link after 160 ms. The frames of 45 and 90 ms wait for it, and the one of 135 ms is never sent."""
    assert 1 - replayed(frame_rate_hz=1 / 0.045).on_time_share == pytest.approx(4 * 0.02, abs=0.004)


def test_skipping_takes_its_share_off_the_server():
    busy = [replayed(5, deadline_ms=400, **keys).server_busy_share for keys in ({}, {"skip_unchanged": 0.01})]
    assert busy == pytest.approx([0.2, 0.08], rel=0.05)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"skip_unchanged": 0.02}, "is not known"), ({"skip_unchanged": 0.01, "max_accuracy_drop": 0.02}, "alone loses")],
)
def test_skipping_counts_against_the_accuracy(keys, cause):
    with pytest.raises(optimizer.InputError, match=cause):
        replayed(**keys)


@pytest.mark.parametrize(
    ("drop", "by"), [(None, "the lack of a max_accuracy_drop"), (0.01, "max_accuracy_drop = 0.01")]
)
def test_advice_names_the_best_that_is_barred(drop, by):
    link = optimizer.Conditions(uplink_mbps=1, device_slowdown=5, max_accuracy_drop=drop)
    assert advice_remarks(CAMERA, advice := optimizer.advise(CAMERA, None, link)) == [
        f"Barred by {by}: c0 as h264-30 would take 31 ms, 69% less. "
        "It loses 5.00 points of box F1, and --max-accuracy-drop 0.05 allows that."
    ]
    allowed = optimizer.advise(CAMERA, None, link.model_copy(update={"max_accuracy_drop": 0.05}))
    assert (allowed.ranking[0].key, allowed.barred) == (advice.barred.key, None)
    assert advice_remarks(CAMERA, allowed) == ["Its key frames, 2.0% of all, take 180 ms."]
