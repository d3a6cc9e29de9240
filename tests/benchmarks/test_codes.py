import numpy as np
import pytest

from benchmarks.codes.curves import Curves, bytes_at, with_interval
from benchmarks.codes.trials import Trial
from benchmarks.codes.winning import Way, winning_ranges

SIZES = np.array([100.0, 400, 1600])


@pytest.mark.parametrize(("loss", "wanted"), [(0.06, 200), (0.02, 400), (0.1, 100), (0.2, 0), (-0.01, np.inf)])
def test_bytes_are_read_between_two_sizes(loss, wanted):
    assert bytes_at(loss, SIZES, np.array([0.1, 0.02, 0.0])) == pytest.approx(wanted)


def test_a_lucky_size_is_pooled_with_the_next():
    losses = np.array([0.1, 0.0, 0.04])  # as 0.1, 0.02 and 0.02
    assert [bytes_at(loss, SIZES, losses) for loss in (0.06, 0.01)] == pytest.approx([200, np.inf])


def trial(encoding, sent_bytes, wrong, count=400):
    right = np.arange(count) >= wrong
    return Trial("input", encoding, np.full(count, sent_bytes), {"top-1": np.stack([right, np.ones(count)], 1)})


def test_the_ratio_is_to_the_best_codec_at_equal_accuracy_and_not_to_its_next_quality():
    codecs = [trial("webp-1", 100, 120), trial("webp-2", 400, 40), trial("jpeg-1", 300, 120), trial("jpeg-2", 900, 40)]
    learned = [trial("learned-1", 150, 60), trial("learned-2", 150 / 1.5**2, 100)]
    ratios = Curves([trial("float32", 9000, 40), *codecs, *learned], "top-1").learned_over_codecs(0.1)
    assert ratios[0] == pytest.approx(100 / 200)
    assert with_interval(ratios).startswith("0.50 (0.4")


def test_an_interval_does_not_hide_resamples_without_a_ratio():
    assert with_interval(np.array([0.7, *[0.6] * 80, *[np.nan] * 20])) == "0.70 (?\N{EN DASH}?)"


def test_each_way_wins_between_the_rates_at_which_the_latencies_cross():
    ways = [Way("input", 10_000, 0, 10), Way("inside", 1000, 34, 2), Way("device", 0, 100, 0)]
    assert winning_ranges(ways, 0) == ["over 2.8", "0.13\N{EN DASH}2.8", "under 0.12"]  # 72 / 26, and 8 / 64
    assert winning_ranges(ways, 50)[0] == "over 4.4"  # 72 / (34 + 2 / 0.9 - 10 / 0.5)
    assert winning_ranges(ways, 250)[:2] == ["", "over 0.13"]
    assert winning_ranges(ways, 500) == ["", "", "always"]
