"""The best split option for each device of a fleet, and the most devices that such a mix holds.

A device's options are first replayed with the server to itself. Raising a price on what it shares then moves the
devices, one by one, from their fastest options to their lightest. Replays pick among the mixes on such paths.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from optimizer.fleets.queueing import FleetSimulation, SharedResources, SimulatedOutcomes, batch_times
from optimizer.fleets.schema import RequestStream
from splitcore import limits
from splitcore.split_option import OptionKey, SplitOption

SLOWER = 4 / 3  # a shared machine's speed drifts by up to a quarter between its profile and its work

_ROUGH_REPLAY, SHORT_REPLAY, LONG_REPLAY = 500, 1500, 12_000  # requests
_SOLO_REQUESTS, _LEAST_SOLO_REQUESTS = 1200, 300  # for an option, over all kinds of device
_LATENCY_WEIGHT = 0.01  # a point of requests that are late counts as much as a whole deadline's latency for all
_LOADS_TRIED = 1.1, 0.9, 0.7, 0.5  # of what the server or the shared uplink could carry at best
_PATHS_REFINED = 2
_ROUGH_MIXES = 5  # that a rough search tries
_PRECISION = 0.02  # of the most devices
_CLEAR_MISS = 0.08  # of the share on time, in a rough search

Mix = tuple[int, ...]  # for each device, the index of its option


class SoloCost(NamedTuple):
    """Of one device at one split option, with the server to itself."""

    cost: float
    server_load: float  # the share of one server that it takes, in its most efficient batches
    uplink_load: float  # of a shared uplink


@dataclass(frozen=True)
class DeviceKind:
    """Devices that are alike."""

    stream: RequestStream
    count: int
    solo: Mapping[SplitOption, SoloCost]  # the least cost first

    @cached_property
    def options(self) -> list[SplitOption]:
        return list(self.solo)

    @cached_property
    def costs(self) -> list[SoloCost]:
        return list(self.solo.values())

    @property
    def least_late_share(self) -> float:
        """Even with the server to itself."""
        return min(max(self.costs[0].cost - _LATENCY_WEIGHT, 0), 1)


def cost_of(replayed: SimulatedOutcomes, options: Sequence[SplitOption], rates_hz: np.ndarray | None = None) -> float:
    """The late share, and then the latency or the devices' energy."""
    excess = [option.energy_excess for option in options if option.energy_excess is not None]
    second = float(np.average(excess, weights=rates_hz)) if excess else replayed.used_share
    return 1 - replayed.on_time_share + _LATENCY_WEIGHT * second


def solo_costs(
    resources: SharedResources, stream: RequestStream, options: Sequence[SplitOption], kinds: int
) -> dict[SplitOption, SoloCost]:
    """The least cost first. The more kinds of device there are, the shorter is each one's replay."""
    simulation = FleetSimulation.with_about(max(_SOLO_REQUESTS // kinds, _LEAST_SOLO_REQUESTS), resources, [stream])
    found = {}
    for option in options:
        server_s, unloaded_s, deadline_s = 0.0, sum(resources.unloaded_s(stream, option)), stream.deadline_ms / 1e3
        if tail := resources.tail(option):
            times = batch_times(tail)
            # A request may wait out one batch before its own.
            size = times.good_size(resources.server.batch, (deadline_s - unloaded_s + times.usual_s(1)) / 2)
            server_s = times.usual_s(size) / size / resources.server.workers + tail.handling_ms / 1e3
        hopeless = unloaded_s > deadline_s and not stream.trace
        cost = (
            1 + _LATENCY_WEIGHT * unloaded_s / deadline_s
            if hopeless
            else cost_of(simulation.replay([option]), [option])
        )
        uplink_s = resources.upload_s(stream, option) * resources.shared_uplink
        sent_hz = stream.frame_rate_hz * (1 - option.skipped_share)
        found[option] = SoloCost(cost, sent_hz * server_s, sent_hz * uplink_s)
    return dict(sorted(found.items(), key=lambda item: item[1].cost))


def apportion(counts: Sequence[int], devices: int) -> list[int]:
    """Each device's kind, for any number of them. The kinds keep their proportions as far as that number allows."""
    laps = math.ceil(devices / sum(counts))
    turns = [((number + 0.5) / count, kind) for kind, count in enumerate(counts) for number in range(laps * count)]
    return sorted(kind for _, kind in sorted(turns)[:devices])


class CapacitySearch:
    """The best mix for one list of kinds at any number of devices, and the most devices that it holds.

    A fleet holds if nine rounds of ten have the share on time, on servers that are somewhat slower than they were
    timed.
    """

    def __init__(self, resources: SharedResources, kinds: Sequence[DeviceKind], on_time: float) -> None:
        self._slower, self._kinds, self._on_time = resources.with_server_slowed(SLOWER), kinds, on_time
        self._shares: dict[int, float] = {}  # by the number of devices, from long replays
        self.options, self._rough_share = cache(partial(self._options, SHORT_REPLAY)), cache(self._roughly)

    def members(self, devices: int) -> list[DeviceKind]:
        return [self._kinds[kind] for kind in apportion([kind.count for kind in self._kinds], devices)]

    def _options(self, requests: int, devices: int, most_mixes: float = math.inf) -> list[SplitOption]:
        search = _MixSearch(self._slower, self.members(devices), self._on_time, requests, most_mixes)
        return search.options(search.run())

    def replay(self, members: Sequence[DeviceKind], options: Sequence[SplitOption], requests: int) -> SimulatedOutcomes:
        return FleetSimulation.with_about(requests, self._slower, [kind.stream for kind in members]).replay(options)

    def on_time_share(self, devices: int) -> float:
        """As far as it is known. For a new number of devices, a rough search is enough for a plot."""
        return self._shares[devices] if devices in self._shares else self._rough_share(devices)

    def _roughly(self, devices: int) -> float:
        options = self._options(_ROUGH_REPLAY, devices, _ROUGH_MIXES)
        return self.replay(self.members(devices), options, 2 * _ROUGH_REPLAY).on_time_share

    def holds(self, devices: int) -> bool:
        """An overload is slow to replay, and a rough search already shows it."""
        if devices not in self._shares and self._rough_share(devices) >= self._on_time - _CLEAR_MISS:
            self._shares[devices] = self.replay(self.members(devices), self.options(devices), LONG_REPLAY).assured_share
        return self.on_time_share(devices) >= self._on_time

    def most(self, given: int) -> int | None:
        """It agrees with whether the `given` number holds. None past the limit on devices."""
        rates_hz = [kind.count * kind.stream.frame_rate_hz for kind in self._kinds]
        if np.average([kind.least_late_share for kind in self._kinds], weights=rates_hz) > 1 - self._on_time:
            return 0  # a few might hold, but only by leaving out the kinds that cannot
        if not any(option.encoding for kind in self._kinds for option in kind.options):
            return None if self.holds(given) else 0
        rough = last_true(lambda count: self._rough_share(count) >= self._on_time, given, given, limits.DEVICES)
        step = math.ceil(2 * _PRECISION * rough) or 1
        most = last_true(self.holds, max(rough - step, 1), step, limits.DEVICES)
        if abs(most - given) <= 2 * step:  # chance could put them the wrong way round
            most = max(most, given) if self.holds(given) else min(most, given - 1)
        return None if most == limits.DEVICES else most


def last_true(holds: Callable[[int], bool], first: int, step: int, limit: int) -> int:
    """The largest number from 1 that holds, or 0: by steps from `first` that double, and then by bisection."""
    low, high = (first, limit + 1) if holds(first) else (0, first)
    while high - low > max(1, _PRECISION * low) or (high > limit > low):
        tried = min(low + step, limit) if high > limit else (low + high) // 2 if low else max(high - step, 1)
        low, high, step = (tried, high, 2 * step) if holds(tried) else (low, tried, 2 * step)
    return low


class _PricePath(NamedTuple):
    start: Mix
    moves: list[tuple[int, int]]  # a device, and its next option
    loads: np.ndarray  # before each move, and after the last

    def mix(self, moves: int) -> Mix:
        mix = list(self.start)
        for device, option in self.moves[: max(moves, 0)]:
            mix[device] = option
        return tuple(mix)


class _MixSearch:
    def __init__(
        self,
        resources: SharedResources,
        members: Sequence[DeviceKind],
        on_time: float,
        requests: int,
        most_mixes: float = math.inf,
    ) -> None:
        self._most_mixes = most_mixes
        self._members, self._on_time, self._shared = members, on_time, resources.shared_uplink
        self._simulation = FleetSimulation.with_about(requests, resources, [kind.stream for kind in members])
        self._rate_hz = np.array([kind.stream.frame_rate_hz for kind in members])
        self._costs: dict[Mix, float] = {}
        self._solo = [np.divide(kind.costs, (1, resources.servers, 1)) for kind in members]

    def options(self, mix: Mix) -> list[SplitOption]:
        return [kind.options[at] for kind, at in zip(self._members, mix, strict=True)]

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
            best = min(self._costs.values(), default=math.inf)
            if len(self._costs) >= self._most_mixes or self._least_cost(mix) >= best:
                return math.inf
            replayed = self._simulation.replay(self.options(mix))
            self._costs[mix] = cost_of(replayed, self.options(mix), self._rate_hz) + _LATENCY_WEIGHT * (
                replayed.on_time_share < self._on_time
            )
        return self._costs[mix]

    def _least_cost(self, mix: Mix) -> float:
        """No device does better than alone, and what is more than the server or the uplink can carry is lost."""
        figures = np.array([own[at] for own, at in zip(self._solo, mix, strict=True)])
        least, total_hz = float(np.average(figures[:, 0], weights=self._rate_hz)), self._rate_hz.sum()
        for loads in figures[:, 1:].T:
            if loads.sum() > 1:
                least = max(least, (loads.sum() - 1) / (loads / self._rate_hz).max() / total_hz)
        return least

    def _worth_trying(self, path: _PricePath) -> set[int]:
        at_loads = np.searchsorted(-path.loads, [-load for load in _LOADS_TRIED]).clip(0, len(path.moves))
        return {0, len(path.moves), *at_loads.tolist()}

    def _paths(self) -> Iterator[_PricePath]:
        """Through all the options; and, since only equal cuts batch, from each option straight to the lightest ones."""
        for weights in ((1, 1), (1, 0), (0, 1)) if self._shared else ((1, 0),):
            yield self._path(None, *weights)
        for key in dict.fromkeys(option.key for kind in self._members for option in kind.options):
            yield self._path(key, 1, 1)

    def _path(self, only: OptionKey | None, server_weight: float, uplink_weight: float) -> _PricePath:
        start, first_load = [], 0.0
        # Each has its price, its order, the device, its option and the load that it saves.
        moves: list[tuple[float, int, int, int, float]] = []
        for device, kind in enumerate(self._members):
            loads = (self._solo[device] @ (0, server_weight, uplink_weight)).tolist()
            costs = [each.cost * kind.stream.frame_rate_hz for each in kind.costs]
            at = next((i for i, each in enumerate(kind.options) if each.key == only), 0)
            start.append(at)
            first_load += loads[at]
            targets = _lightest(kind.costs, loads) if only else range(len(loads))
            price = -math.inf
            while lighter := [to for to in targets if loads[to] < loads[at]]:
                slope, to = min(((costs[x] - costs[at]) / (loads[at] - loads[x]), x) for x in lighter)
                price = max(price, slope)
                moves.append((price, len(moves), device, to, loads[at] - loads[to]))
                at = to
        moves.sort()
        loads_left = first_load - np.cumsum([0, *(move[-1] for move in moves)])
        return _PricePath(tuple(start), [move[2:4] for move in moves], loads_left)


def _lightest(solo: Sequence[SoloCost], loads: Sequence[float]) -> list[int]:
    """The lightest of all, and the lightest that is about as often on time, alone, as the best."""
    good = [at for at, each in enumerate(solo) if each.cost <= solo[0].cost + 2 * _LATENCY_WEIGHT]
    return [min(indices, key=loads.__getitem__) for indices in (good, range(len(solo)))]
