"""Many selectors and the server's own schedule, on a clock of the test's."""

import math
from heapq import heappop, heappush
from itertools import count
from random import Random

import numpy as np
import pytest

from splitcore.scheduler import BatchTimes, Job, Scheduler
from splitcore.split_option import SplitOption
from splitplan.client.selection import Selector

SECONDS, SETTLED_S = 100, 30


def simulate(devices, options, rate_hz, deadline_ms):
    """Each request's start, cut and ms. Links are instant, and a device that stays asks for the queue every 2 s."""
    events, order, found, random = [], count(), [], Random(0)
    times = {cut: BatchTimes({1: server_ms / 1e3}, 0) for cut, _, server_ms in options}
    selectors = [
        Selector(
            [SplitOption(cut, "x" if ms else None, 1 * (ms > 0), head, ms) for cut, head, ms in options],
            0,
            deadline_ms,
            rate_hz,
            Random(n),
        )
        for n in range(devices)
    ]

    def at(time_s, action, *arguments):
        heappush(events, (time_s, next(order), action, arguments))

    def refuse(job, reason):
        found.append((*job.item, math.inf))
        selectors[job.device].backoff.refused(now_s)

    def add(job):
        schedule.add(job, now_s)
        start()

    def start():
        while batch := schedule.start(now_s):
            at(now_s + batch.jobs[0].times.usual_s(1), finish, batch, now_s)

    def finish(batch, started_s):
        (job,) = batch.jobs
        selectors[job.device].sent(now_s, 1000 * bool(job.item), 0, 1e3 * (started_s - job.since_s))
        selectors[job.device].backoff.note_shedding(now_s, round(schedule.shed_share, 2))
        found.extend([(*job.item, 1e3 * (now_s - job.item[0]))] if job.item else [])
        schedule.finish(batch, now_s)
        start()

    def frame(device):
        at(now_s + 1 / rate_hz, frame, device)
        option, due_s = selectors[device].choose(now_s), now_s + (deadline_ms or math.inf) / 1e3
        if option.encoding:
            at(now_s + option.device_ms / 1e3, add, Job((now_s, option.cut), None, times[option.cut], due_s, device))
        else:
            found.append((now_s, option.cut, option.device_ms))

    def ping(device):
        at(now_s + 2, ping, device)
        add(Job(None, device=device))

    schedule, now_s = Scheduler(1, 1, refuse), 0
    for device, selector in enumerate(selectors):
        selector.sent(0, 1000, 0, 0)
        at(random.random() / rate_hz, frame, device)
        at(2, ping, device)
    while now_s < SECONDS:
        now_s, _, action, arguments = heappop(events)
        action(*arguments)
    return map(np.array, zip(*(each for each in found if SETTLED_S < each[0] < SECONDS - 1), strict=True))


def test_many_devices_split_between_offloading_and_staying_and_keep_to_it():
    # The server can take 10 of the 20. All that leave together would leave it idle.
    started_s, cuts, latency_ms = simulate(20, [("input", 0, 20), ("all", 190, 0)], 5, None)
    by_second = [np.mean(cuts[started_s // 1 == second] == "input") for second in range(SETTLED_S, SECONDS - 1)]
    assert min(by_second) >= 0.25
    assert np.mean(by_second) == pytest.approx(0.5, abs=0.1)
    assert latency_ms.mean() < 1.1 * 190


def test_devices_that_cannot_stay_back_off_by_cutting_later():
    # All sending the input would have 40% on time, and all cutting late 100%.
    options = [("input", 0, 25), ("half", 100, 14), ("late", 160, 7), ("all", 400, 0)]
    _, cuts, latency_ms = simulate(20, options, 5, 300)
    assert np.mean(latency_ms <= 300) > 0.92
    assert "all" not in cuts


def test_a_few_devices_have_no_need_to():
    _, cuts, latency_ms = simulate(4, [("input", 0, 25), ("late", 160, 7), ("all", 400, 0)], 5, 300)
    assert (set(cuts), latency_ms.max() <= 100) == ({"input"}, True)
