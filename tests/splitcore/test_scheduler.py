"""The shared server's rules, on a clock of the test's own."""

import math

import numpy as np
import pytest

from splitcore.scheduler import OVER_FAIR_SHARE, TOO_LATE, BatchTimes, Job, Scheduler


def took_s(size):
    return 0.02 + 0.005 * size


def play(asked, most=16, slowed=1.0, workers=1, learning=None):
    """`asked` has (time, seconds left, device). Returns when each was answered or refused, and the batches."""
    times, running, batches, answered, refused = (
        learning or BatchTimes({1: took_s(1), 16: took_s(16)}, 0),
        [],
        [],
        {},
        {},
    )
    schedule = Scheduler(workers, most, lambda job, reason: refused.update({job.item: (now_s, reason)}))

    def start():
        while batch := schedule.start(now_s):
            batches.append([job.item for job in batch.jobs])
            running.append((now_s + slowed * took_s(len(batch.jobs)), batch))
            running.sort(key=lambda each: each[0])

    for index, (at_s, left_s, device) in enumerate([*asked, (math.inf, 0, None)]):
        while running and running[0][0] <= at_s:
            now_s, batch = running.pop(0)
            answered |= {job.item: now_s for job in batch.jobs}
            times.seen_at_s = now_s
            if learning:
                times.learn(len(batch.jobs), took_s(len(batch.jobs)), now_s)
            schedule.finish(batch, now_s)
            start()
        if at_s < math.inf:
            schedule.add(Job(index, "kind", times, at_s + left_s, device), now_s := at_s)
            start()
    assert sorted([*answered, *refused]) == list(range(len(asked)))
    return answered, refused, batches


def poisson(rate_hz, seconds, left_s, device, seed=0):
    return [
        (at_s, left_s, device) for at_s in np.sort(np.random.default_rng(seed).uniform(0, seconds, rate_hz * seconds))
    ]


def test_no_batch_makes_its_first_member_late():
    # The second is due at 69 ms and can start at 25. A batch of four ends at 65, and one of five at 70.
    answered, refused, batches = play([(0, 1, "a"), (0.001, 0.068, "a"), *[(0.002, 1, "a")] * 6])
    assert (batches, refused) == ([[0], [1, 2, 3, 4], [5, 6, 7]], {})
    assert answered[1] == pytest.approx(0.065)


def test_what_cannot_be_in_time_is_refused_at_once_and_an_urgent_one_goes_first():
    _, refused, batches = play([(0, 1, "a"), (0.001, 1, "a"), (0.002, 0.04, "a"), (0.003, 0.06, "a")], most=1)
    assert (batches, refused) == ([[0], [3], [1]], {2: (0.002, TOO_LATE)})


def test_jobs_with_no_deadline_are_never_refused_or_overtaken():
    asked = [(0, math.inf, "a")] * 40 + [(0.001, 0.1, "a")]
    _, refused, batches = play(asked, most=1)
    assert (batches, list(refused)) == ([[index] for index in range(40)], [40])


def test_one_that_waits_behind_a_slow_batch_is_refused_and_not_computed():
    _, refused, batches = play([(0, 1, "a"), (0.001, 0.07, "a")], slowed=2)
    assert (batches, refused) == ([[0]], {1: (pytest.approx(0.05), TOO_LATE)})


@pytest.mark.parametrize("workers", [1, 3])
def test_an_overload_leaves_the_batches_large_and_every_answer_on_time(workers):
    asked = poisson(640 * workers, 5, 0.25, "a")
    answered, refused, _ = play(asked, workers=workers)
    assert all(at_s <= asked[index][0] + 0.25 for index, at_s in answered.items())
    assert len(answered) / 5 > 0.9 * workers * 16 / took_s(16)
    assert np.mean([at_s == asked[index][0] for index, (at_s, _) in refused.items()]) > 0.95


@pytest.mark.parametrize("flood_left_s", [0.25, math.inf])
def test_a_flood_does_not_starve_another_device(flood_left_s):
    asked = sorted(poisson(400, 3, flood_left_s, "flood") + poisson(10, 3, 0.25, "polite", seed=1))
    answered, refused, _ = play(asked)
    polite = [index for index, (_, _, device) in enumerate(asked) if device == "polite"]
    assert all(answered.get(index, math.inf) <= asked[index][0] + 0.25 for index in polite)
    assert (OVER_FAIR_SHARE in {reason for _, reason in refused.values()}) == math.isfinite(flood_left_s)


def test_an_idle_server_tries_again_what_a_bad_spell_ruled_out():
    answered, refused, _ = play([(0, 1, "a"), (0.5, 0.02, "a"), (1.5, 0.02, "a"), (3, -0.001, "a")])
    assert (list(answered), list(refused)) == ([0, 2], [1, 3])


def test_a_batch_stops_growing_where_one_more_would_be_quicker_alone():
    times, schedule = BatchTimes({1: 0.01, 4: 0.03, 8: 0.2}), Scheduler(1, 16, None)
    schedule.add(Job("running"), 0)
    running = schedule.start(0)
    for index in range(8):
        schedule.add(Job(index, "kind", times, 9), 0)
    schedule.finish(running, 0)
    assert [job.item for job in schedule.start(0).jobs] == [0, 1, 2, 3]


def test_batch_times_are_learned_and_follow_the_machine():
    times = BatchTimes()
    for size in [1, 2, 8] * 30:
        times.learn(size, took_s(size), 0)
    assert [times.usual_s(size) for size in (1, 5, 8, 16)] == pytest.approx([0.025, 0.045, 0.06, 0.12], rel=0.01)
    times.learn(1, 100, 0)
    assert times.usual_s(1) < 1.3 * took_s(1)
    for _ in range(30):
        times.learn(1, 2 * took_s(1), 0)
    assert times.usual_s(1) == pytest.approx(0.05, rel=0.01)
    assert times.usual_s(8) > 1.3 * took_s(8)


def test_one_slow_batch_does_not_bar_its_size_for_good():
    times = BatchTimes()
    for size, slowed in [(1, 1), (5, 9), *[(4, 1), (1, 1)] * 40]:
        times.learn(size, slowed * took_s(size), 0)
    assert times.pays_to_grow(4)


def test_in_an_overload_a_server_finds_its_best_batch_by_itself():
    times = BatchTimes({1: took_s(1)})
    answered, _, batches = play(poisson(640, 6, 0.25, "a"), learning=times)
    assert {len(batch) for batch in batches[20:-3]} == {16}
    assert len(answered) / 6 > 0.9 * 16 / took_s(16)


def test_in_a_deep_overload_a_batch_may_take_over_half_of_the_deadline():
    # Within half of 120 ms, a batch has at most 8, which is 133 answers a second.
    answered, _, _ = play(poisson(640, 6, 0.12, "a"))
    assert len(answered) / 6 > 1.05 * 8 / took_s(8)
