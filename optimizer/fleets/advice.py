"""Which split option each device should take, how many are then on time, and how many devices the server holds."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from optimizer.advice import GOALS, Conditions, assumed_downlink_mbps, check_assumed_downlink
from optimizer.compiled import announcing_compilation
from optimizer.fleets.devices import Device, ids_of, options_of, pinned, tail_times, with_energies
from optimizer.fleets.queueing import STAGE_NAMES, FleetSimulation, SharedResources
from optimizer.fleets.schema import CapacityPoint, Fleet, FleetPlan, PlannedDevice, RequestStream, SharedServer
from optimizer.fleets.search import LONG_REPLAY, SHORT_REPLAY, CapacitySearch, DeviceKind, last_true, solo_costs
from splitcore import limits
from splitcore.engines import engine_of
from splitcore.errors import InputError, InputWarning, located, unknown
from splitcore.profile import Profile
from splitcore.progress import Progress, silent
from splitcore.scheduler import BATCH, QUEUE
from splitcore.split_option import OptionLimits, SplitOption

ON_TIME = 0.99

_UNLIMITED_MBPS = 1e9
_POINTS = 10  # of the curve
_PAST_THE_MOST = 1.5  # how far the curve goes, and where it is seen what is full


def advise_fleet(
    devices: Sequence[Device],
    edge: Profile,
    *,
    on_time: float = ON_TIME,
    shared_uplink: bool = False,
    edge_slowdown: float = 1,
    workers: int = 1,
    batch: int = BATCH,
    queue: int = QUEUE,
    progress: Progress = silent,
    servers: int = 1,
    goal: str = "latency",
    energy: Mapping[str, Any] | None = None,
) -> FleetPlan:
    """Choose a cut and an encoding for each of many devices that share servers, by replaying their requests.

    Args:
        devices: Each with its rate, deadline and link.
        edge: The model's profile from the server, best with its `batches`.
        on_time: The share of all requests that `most_devices` must have on time.
        shared_uplink: All uploads take turns on one link, each at its own device's rate.
        edge_slowdown: Multiplies the server's times.
        workers: As for `serve`.
        batch: As for `serve`.
        queue: As for `serve`.
        progress: Called along the way with the stage's name, the steps done and the steps in all.
        servers: How many such servers there are, behind a balancer that takes them in turn.
        goal: What to minimise among the mixes that are on time: "latency", or the devices' "energy".
        energy: The keys of `Conditions` for every device's powers and modem, and `max_device_energy_j`.

    Returns:
        Each device's cut and encoding, the share on time, the latencies in ms, the most devices, and the servers
        that these need.

    Raises:
        InputError: A profile has no times or is of another model, or a trace cannot be read.
    """
    if not devices or not all(isinstance(device, Device) for device in devices):
        raise InputError("expected a list of optimizer.Device")
    if not 0 < edge_slowdown < 1e9:
        raise InputError(f"the edge's slowdown must be above 0, found {edge_slowdown}")
    if not 1 <= servers <= limits.SERVERS:
        raise InputError(f"the servers must be from 1 to {limits.SERVERS:,}, found {servers}")
    if goal not in GOALS:
        raise unknown("objective", goal, GOALS)
    if batch > 1 and not any(cut.batches for cut in edge.cuts):
        lacking = f"the server's profile of {edge.model} has no batch times, so batches are taken to gain nothing"
        warnings.warn(f"{lacking}; profile it with --batches {batch}", InputWarning, 2)
    links = SharedResources(SharedServer(), shared_uplink, servers)
    options = []
    for device, ids in zip(devices, ids_of(devices), strict=True):
        with located(f"device {ids[0]!r}"):
            options.append(options_of(device := _with_downlink(device, edge, mbps := links.mean_mbps(device)), edge))
            if energy or goal == "energy":
                link = Conditions.parse({**(energy or {}), "uplink_mbps": mbps or _UNLIMITED_MBPS})
                options[-1] = with_energies(options[-1], device, edge.result_bytes, link, goal)
    tails = {
        option.key: tail_times(option, edge, edge_slowdown) for own in options for option in own if option.encoding
    }
    flags = {"engine": engine_of(edge), "workers": workers, "batch": batch, "queue": queue}
    server = SharedServer.parse(flags | {"tails": list(tails.values())})
    advisor = Advisor(links.with_server(server), devices, options, on_time, progress)
    return FleetPlan(model=edge.model, fleet=advisor.fleet().model_copy(update=advisor.capacity()))


def _with_downlink(device: Device, edge: Profile, uplink_mbps: float | None) -> Device:
    if device.downlink_mbps or not uplink_mbps or not (mbps := assumed_downlink_mbps(edge, uplink_mbps)):
        return device
    check_assumed_downlink(edge, mbps, 8e-3 * edge.result_bytes / mbps, device.deadline_ms)
    return device.model_copy(update={"downlink_mbps": mbps})


class Advisor:
    """`options` are those that each of `devices` is allowed, however they were measured."""

    def __init__(
        self,
        resources: SharedResources,
        devices: Sequence[Device],
        options: Sequence[list[SplitOption]],
        on_time: float,
        progress: Progress,
    ) -> None:
        if not 0 < on_time <= 1:
            raise InputError(f"the share on time must be above 0 and at most 1, as in 0.99 or 99%; found {on_time}")
        self._resources, self._on_time, self._ids, self._kinds = resources, on_time, ids_of(devices), []
        self._count = sum(device.count for device in devices)
        self._max_leakages = [OptionLimits.of(device).most_leakage for device in devices for _ in range(device.count)]
        known: dict[str, Any] = {}  # rows that differ in their ids alone are tried once
        with announcing_compilation(progress):
            for index, (device, allowed) in enumerate(zip(devices, options, strict=True)):
                progress("Trying each device alone", index, len(devices))
                keys = device.model_dump(include=set(RequestStream.model_fields))
                stream = RequestStream.parse(keys | {"trace": device.trace and str(Path(device.trace).absolute())})
                with located(f"device {self._ids[index][0]!r}"):
                    if (key := repr((stream, allowed := pinned(device, allowed)))) not in known:
                        known[key] = solo_costs(resources, stream, allowed, len(devices))
                self._kinds.append(DeviceKind(stream, device.count, known[key]))
        if late := [
            ids[0] for ids, kind in zip(self._ids, self._kinds, strict=True) if kind.least_late_share > 1 - on_time
        ]:
            others = f", nor do {len(late) - 1:,} other kinds" * (len(late) > 1)
            alone = f"device {late[0]!r} does not have {100 * on_time:g}% on time even with the server to itself"
            warnings.warn(alone + others, InputWarning, 3)
        progress("Replaying the fleet", 0, 1)
        self._advised = CapacitySearch(resources, self._kinds, on_time)
        self._staying = self._only(lambda options: [x for x in options if x.encoding is None])

    def fleet(self) -> Fleet:
        """For the devices as they were given, and the server as it was timed."""
        ids, members = [name for names in self._ids for name in names], self._advised.members(self._count)
        options, streams = self._advised.options(self._count), [kind.stream for kind in members]
        replayed = FleetSimulation.with_about(LONG_REPLAY, self._resources, streams).replay(options)
        devices = [
            PlannedDevice(id=name, **dict(kind.stream), **PlannedDevice.keys_of(option), **replayed.stats(own))
            for name, kind, option, own in zip(ids, members, options, replayed.by_device(self._count), strict=True)
        ]
        for device, most in zip(devices, self._max_leakages, strict=True):
            device.max_leakage = most
        used = {option.key for option in options}
        tails = [tail for tail in self._resources.server.tails if (tail.cut, tail.encoding) in used]
        return Fleet(
            devices=devices,
            server=self._resources.server.model_copy(update={"tails": tails}),
            servers=self._resources.servers,
            shared_uplink=self._resources.shared_uplink,
            server_busy_share=replayed.server_busy_share,
            mean_batch=replayed.mean_batch,
            **replayed.stats(),
        )

    def most_devices(self) -> int | None:
        """None if there is no limit."""
        staying = self._staying
        return None if staying and staying.most(self._count) is None else self._advised.most(self._count)

    def capacity(self) -> dict[str, Any]:
        """The keys of `Fleet` that are about other numbers of devices."""
        sending, staying, most = self._only(_sending_the_input), self._staying, self.most_devices()
        most_sending, most_staying = (search and search.most(self._count) for search in (sending, staying))
        top = round(_PAST_THE_MOST * max(self._count, most or 0, most_sending or 0, 2))
        counts = np.linspace(1, min(top, limits.DEVICES), _POINTS).round().astype(int).tolist()
        curve = []
        for devices in sorted({*counts, self._count, most or 1, most_sending or 1}):
            # Where all can stay on their devices, no search is needed to show that a larger fleet holds.
            advised = staying if most is None and most_staying is None and devices != self._count else None
            searches = advised or self._advised, sending, staying
            shares = [search and search.on_time_share(devices) for search in searches]
            curve.append(CapacityPoint.parse(dict(zip(CapacityPoint.model_fields, (devices, *shares), strict=True))))
        found = {"most_devices": most, "most_sending_input": most_sending, "most_on_device": most_staying}
        found["servers_needed"] = self._servers_needed(most)
        return found | {"on_time": self._on_time, "full_first": self._full_first(most), "curve": curve}

    def _servers_needed(self, most: int | None) -> int | None:
        """For the devices as they were given. `most` is what the given servers hold."""
        if most is None:
            return 0 if self._staying and self._staying.holds(self._count) else self._resources.servers

        @cache
        def are_too_few(servers: int) -> bool:
            if servers == self._resources.servers:
                return most < self._count
            resources = self._resources.with_server(self._resources.server, servers)
            return not CapacitySearch(resources, self._kinds, self._on_time).holds(self._count)

        if most < self._count and are_too_few(limits.SERVERS):
            return None
        guess = min(math.ceil(self._resources.servers * self._count / max(most, 1)), limits.SERVERS)
        return last_true(are_too_few, guess, 1, limits.SERVERS) + 1

    def _only(self, choose: Callable[[Sequence[SplitOption]], list[SplitOption]]) -> CapacitySearch | None:
        kinds = [replace(kind, solo={x: kind.solo[x] for x in choose(kind.options)}) for kind in self._kinds]
        return CapacitySearch(self._resources, kinds, self._on_time) if all(kind.options for kind in kinds) else None

    def _full_first(self, most: int | None) -> str | None:
        """Where most requests become late if the largest mix that holds grows by half, with no new advice."""
        if most is None:
            return None
        members, mix = self._advised.members(most or self._count), self._advised.options(most or self._count)
        if most:
            step = round(1 / (_PAST_THE_MOST - 1))
            members, mix = members + members[::step], mix + mix[::step]
        late_at = self._advised.replay(members, mix, SHORT_REPLAY).late_at
        if not late_at.any():
            one_more = self._advised.members(most + 1), self._advised.options(most + 1)
            late_at = self._advised.replay(*one_more, LONG_REPLAY).late_at
        return STAGE_NAMES[int(late_at.argmax())]


def _sending_the_input(options: Sequence[SplitOption]) -> list[SplitOption]:
    """In any encoding. A cut after a mere normalisation exposes the input too, but is not what a user would send."""
    sending = [option for option in options if option.sends_input]
    first = min(sending, key=lambda option: (option.head_flops, option.device_ms), default=None)
    return [option for option in sending if first and option.cut == first.cut]
