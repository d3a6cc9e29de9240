"""The best way for each device of a fleet, and the most devices that such a mix holds.

A device's ways are first tried with the server to itself. Raising a price on what it shares then moves the devices,
one by one, from their fastest ways to their lightest. Replays pick among the mixes on such paths.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from optimizer.fleets.queueing import Replayed, Site, World, batch_times
from optimizer.fleets.schema import Stream, Way
from splitcore import limits

_ROUGH_REPLAY, SHORT_REPLAY, _LONG_REPLAY = 600, 2500, 12_000  # requests
_LONE_REQUESTS, _LEAST_LONE_REQUESTS = 4000, 300  # for a way, over all kinds of device
_LATENCY_WEIGHT = 0.01  # a point of requests that are late counts as much as a whole deadline's latency for all
_LOADS_TRIED = 1.1, 0.9, 0.7, 0.5  # of what the server or the shared uplink could carry at best
_PATHS_REFINED = 2
_CLEAR_MISS = 0.08  # of the share on time, in a short replay
_HEADROOM = 1.25  # a mix that would hold on a server so much slower goes before any that would not

Mix = tuple[int, ...]  # for each device, the index of its way


class Option(NamedTuple):
    way: Way
    cost: float  # alone
    server_load: float  # the share of the server that it takes, in its thriftiest batches
    uplink_load: float  # of a shared uplink


@dataclass(frozen=True)
class Kind:
    """Devices that are alike."""

    stream: Stream
    count: int
    options: Sequence[Option]

    @property
    def least_late_share(self) -> float:
        """Even with the server to itself."""
        return min(max(min(option.cost for option in self.options) - _LATENCY_WEIGHT, 0), 1)


def cost_of(replayed: Replayed) -> float:
    return 1 - replayed.on_time_share + _LATENCY_WEIGHT * replayed.used_share


def options_for(site: Site, stream: Stream, ways: Sequence[Way], kinds: int) -> list[Option]:
    """Each way's figures, with the server to itself. The best comes first."""
    world = World.with_about(max(_LONE_REQUESTS // kinds, _LEAST_LONE_REQUESTS), site, [stream])
    options = []
    for way in ways:
        server_s, lone_s, deadline_s = 0.0, sum(site.lone_s(stream, way)), stream.deadline_ms / 1e3
        if tail := site.tail(way):
            times = batch_times(tail)
            # A request may wait out one batch before its own.
            size = times.good_size(site.server.batch, (deadline_s - lone_s + times.usual_s(1)) / 2)
            server_s = times.usual_s(size) / size / site.server.workers + tail.handling_ms / 1e3
        hopeless = lone_s > deadline_s and not stream.trace
        cost = 1 + _LATENCY_WEIGHT * lone_s / deadline_s if hopeless else cost_of(world.replay([way]))
        uplink_s = site.upload_s(stream, way) * site.shared_uplink
        options.append(Option(way, cost, stream.frame_rate_hz * server_s, stream.frame_rate_hz * uplink_s))
    return sorted(options, key=lambda option: option.cost)


def lined_up(counts: Sequence[int], devices: int) -> list[int]:
    """Each device's kind, for any number of them. The kinds keep their proportions as far as that number allows."""
    laps = math.ceil(devices / sum(counts))
    turns = [((number + 0.5) / count, kind) for kind, count in enumerate(counts) for number in range(laps * count)]
    return sorted(kind for _, kind in sorted(turns)[:devices])


class Mixer:
    """For one list of kinds, at any number of devices."""

    def __init__(self, site: Site, kinds: Sequence[Kind], on_time: float) -> None:
        self._site, self._kinds, self._on_time = site, kinds, on_time
        self._slower_site = site.with_server_slowed(_HEADROOM)
        self._least_without_headroom = math.inf  # devices
        self._on_time_shares: dict[int, float] = {}
        self.ways, self.best = cache(partial(self._ways, requests=SHORT_REPLAY)), cache(self._best)

    def members(self, devices: int) -> list[Kind]:
        return [self._kinds[kind] for kind in lined_up([kind.count for kind in self._kinds], devices)]

    def _ways(self, devices: int, requests: int) -> list[Way]:
        """The fastest mix that holds would hold only just, so a slower server is tried first."""
        members = self.members(devices)
        if devices < self._least_without_headroom:
            search = _Search(self._slower_site, members, self._on_time, requests)
            if search.held(mix := search.run()):
                return search.ways(mix)
            self._least_without_headroom = devices
        search = _Search(self._site, members, self._on_time, requests)
        return search.ways(search.run())

    def _best(self, devices: int) -> tuple[list[Way], Replayed]:
        """Replayed at greater length than in the search."""
        replayed = self.replay(self.members(devices), self.ways(devices), _LONG_REPLAY)
        self._on_time_shares[devices] = replayed.on_time_share
        return self.ways(devices), replayed

    def on_time_share(self, devices: int) -> float:
        """As far as it is known. For a new number of devices, a rough search is enough for a plot."""
        if devices not in self._on_time_shares:
            return self.replay(self.members(devices), self._ways(devices, _ROUGH_REPLAY), SHORT_REPLAY).on_time_share
        return self._on_time_shares[devices]

    def replay(self, members: Sequence[Kind], ways: Sequence[Way], requests: int) -> Replayed:
        return World.with_about(requests, self._site, [kind.stream for kind in members]).replay(ways)

    def holds(self, devices: int) -> bool:
        """An overload is slow to replay, and a short replay already shows it."""
        if devices not in self._on_time_shares:
            share = self.replay(self.members(devices), self.ways(devices), SHORT_REPLAY).on_time_share
            clear = share < self._on_time - _CLEAR_MISS
            self._on_time_shares[devices] = share if clear else self.best(devices)[1].on_time_share
        return self._on_time_shares[devices] >= self._on_time

    def most(self, first: int) -> int | None:
        """By bisection from `first`, so that it agrees with the share found there. None past the limit on devices."""
        rates_hz = [kind.count * kind.stream.frame_rate_hz for kind in self._kinds]
        if np.average([kind.least_late_share for kind in self._kinds], weights=rates_hz) > 1 - self._on_time:
            return 0  # a few might hold, but only by leaving out the kinds that cannot
        low, high = 0, first
        while self.holds(high):
            if high == limits.DEVICES or not any(way.encoding for way in self.ways(high)):
                return None
            low, high = high, min(2 * high, limits.DEVICES)
        while high - low > max(1, low // 100):
            middle = (low + high) // 2
            low, high = (middle, high) if self.holds(middle) else (low, middle)
        return low


class _Path(NamedTuple):
    start: Mix
    moves: list[tuple[int, int]]  # a device, and its next way
    loads: np.ndarray  # before each move, and after the last

    def mix(self, moves: int) -> Mix:
        mix = list(self.start)
        for device, way in self.moves[: max(moves, 0)]:
            mix[device] = way
        return tuple(mix)


class _Search:
    def __init__(self, site: Site, members: Sequence[Kind], on_time: float, requests: int) -> None:
        self._members, self._on_time, self._shared = members, on_time, site.shared_uplink
        self._world = World.with_about(requests, site, [kind.stream for kind in members])
        self._rate_hz = np.array([kind.stream.frame_rate_hz for kind in members])
        self._costs: dict[Mix, float] = {}
        self._holding: set[Mix] = set()

    def ways(self, mix: Mix) -> list[Way]:
        return [kind.options[way].way for kind, way in zip(self._members, mix, strict=True)]

    def held(self, mix: Mix) -> bool:
        return mix in self._holding

    def run(self) -> Mix:
        if all(len(kind.options) == 1 for kind in self._members):
            return (0,) * len(self._members)
        paths = list(self._paths())
        points = [(path, at) for path in paths for at in self._worth_trying(path)]
        points.sort(key=lambda point: self._least_cost(point[0].mix(point[1])))
        best_at: dict[int, tuple[float, int]] = {}
        for path, at in points:
            found = self._cost(path.mix(at)), at
            best_at[id(path)] = min(best_at.get(id(path), found), found)
        for path in sorted(paths, key=lambda path: best_at[id(path)])[:_PATHS_REFINED]:
            at, step = best_at[id(path)][1], math.ceil(len(path.moves) / 8)
            while step:
                near = [x for x in (at, at - step, at + step) if 0 <= x <= len(path.moves)]
                at, before = min(near, key=lambda x: self._cost(path.mix(x))), at
                step = step // 2 if at == before else step
        return min(self._costs, key=self._costs.__getitem__)

    def _cost(self, mix: Mix) -> float:
        """Infinite for one that cannot be the best. Missing the share that was asked for outweighs any latency."""
        if mix not in self._costs:
            if self._least_cost(mix) >= min(self._costs.values(), default=math.inf):
                return math.inf
            replayed = self._world.replay(self.ways(mix))
            if replayed.on_time_share >= self._on_time:
                self._holding.add(mix)
            self._costs[mix] = cost_of(replayed) + _LATENCY_WEIGHT * (not self.held(mix))
        return self._costs[mix]

    def _least_cost(self, mix: Mix) -> float:
        """No device does better than alone, and what is more than the server or the uplink can carry is lost."""
        figures = np.array([kind.options[way][1:] for kind, way in zip(self._members, mix, strict=True)])
        least, total_hz = float(np.average(figures[:, 0], weights=self._rate_hz)), self._rate_hz.sum()
        for loads in figures[:, 1:].T:
            if loads.sum() > 1:
                least = max(least, (loads.sum() - 1) / (loads / self._rate_hz).max() / total_hz)
        return least

    def _worth_trying(self, path: _Path) -> set[int]:
        at_loads = np.searchsorted(-path.loads, [-load for load in _LOADS_TRIED]).clip(0, len(path.moves))
        return {0, len(path.moves), *at_loads.tolist()}

    def _paths(self) -> Iterator[_Path]:
        """Through all the ways; and, since only equal cuts batch, from each way straight to the lightest ones."""
        for weights in ((1, 1), (1, 0), (0, 1)) if self._shared else ((1, 0),):
            yield self._path(None, *weights)
        names = {(each.way.cut, each.way.encoding): None for kind in self._members for each in kind.options}
        for name in names:
            yield self._path(name, 1, 1)

    def _path(self, only: tuple[str, str | None] | None, server_weight: float, uplink_weight: float) -> _Path:
        start, first_load = [], 0.0
        # Each has its price, its order, the device, its way and the load that it saves.
        moves: list[tuple[float, int, int, int, float]] = []
        for device, kind in enumerate(self._members):
            loads = [server_weight * each.server_load + uplink_weight * each.uplink_load for each in kind.options]
            costs = [each.cost * kind.stream.frame_rate_hz for each in kind.options]
            at = next((i for i, each in enumerate(kind.options) if (each.way.cut, each.way.encoding) == only), 0)
            start.append(at)
            first_load += loads[at]
            open_ways = _lightest(kind.options, loads) if only else range(len(loads))
            price = -math.inf
            while lighter := [way for way in open_ways if loads[way] < loads[at]]:
                slope, way = min(((costs[x] - costs[at]) / (loads[at] - loads[x]), x) for x in lighter)
                price = max(price, slope)
                moves.append((price, len(moves), device, way, loads[at] - loads[way]))
                at = way
        moves.sort()
        loads_left = first_load - np.cumsum([0, *(move[-1] for move in moves)])
        return _Path(tuple(start), [move[2:4] for move in moves], loads_left)


def _lightest(options: Sequence[Option], loads: Sequence[float]) -> list[int]:
    """The lightest of all, and the lightest that is about as often on time, alone, as the best."""
    good = [way for way, option in enumerate(options) if option.cost <= options[0].cost + 2 * _LATENCY_WEIGHT]
    return [min(ways, key=loads.__getitem__) for ways in (good, range(len(options)))]
