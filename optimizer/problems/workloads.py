"""From profiles to each user's times and sizes at every split option, and which options its limits allow."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import numpy as np

from optimizer.problems.problem import CloudServer, Encodings
from optimizer.problems.users import Users
from optimizer.scenarios.schema import Cloud, Edge, Scenario
from optimizer.scenarios.users import Group
from splitcore import crossings, limits
from splitcore.crossings import keeps_accuracy, sends_input, why_privacy_bars
from splitcore.errors import InputError, InputWarning, located
from splitcore.profile import Cut, Encoding, Profile, check_same_model

_SLOWEST_FLOPS_PER_S = 1e5  # a profile whose host seems slower than this has FLOPs that were never counted


def allowed_cuts(group: Group, profile: Profile) -> np.ndarray:
    """Which of the profile's cuts the group may use with their own encoding."""
    return allowed_ways(group, profile)[: len(profile.cuts)]


def allowed_ways(group: Group, profile: Profile) -> np.ndarray:
    """The cuts, then their other encodings. Raises if a limit cannot be judged or nothing is left."""
    ways: list[tuple[Cut, Cut | Encoding]] = [(cut, cut) for cut in profile.cuts]
    ways += [(cut, way) for cut in profile.cuts for way in cut.encodings]
    drop = group.max_accuracy_drop
    passes: dict[str, list[bool]] = {}
    if group.keep_input_private:
        passes["keep_input_private"] = [not sends_input(profile, cut) for cut, _ in ways]
        if reason := why_privacy_bars(profile):
            warnings.warn(reason, InputWarning, 2)
    accurate = [keeps_accuracy(profile, way, drop) for _, way in ways]
    if drop is not None:
        passes[f"max_accuracy_drop = {drop:g}"] = accurate
    if group.max_device_mb is not None:
        sizes = [cut.head_bytes for cut, _ in ways if cut.head_bytes is not None]
        if len(sizes) < len(ways):
            raise InputError(f"max_device_mb needs head_bytes at every cut of the profile of {profile.model}")
        passes[f"max_device_mb = {group.max_device_mb:g}"] = [size <= group.max_device_mb * 1e6 for size in sizes]
    allowed = np.all([accurate, *passes.values()], axis=0)
    if not allowed.any():
        binding = " and ".join(limit for limit, passed in passes.items() if not all(passed))
        raise InputError(f"no cut of {profile.model} meets {binding}")
    return np.asarray(allowed)


class _Columns:
    """A table's columns are a model's cuts, padded with its last, and then their other encodings."""

    def __init__(self, profiles: list[Profile]) -> None:
        self.cuts = max(len(profile.cuts) for profile in profiles)
        self.ways = max(sum(len(cut.encodings) for cut in profile.cuts) for profile in profiles)

    def padded(self, values: list[Any] | np.ndarray, cuts: int, mode: Any = "edge") -> np.ndarray:
        """From a value for each of a model's `cuts`, and then for each of its encodings."""
        own, others = np.array(values[:cuts], float), np.array(values[cuts:], float)
        return np.append(np.pad(own, (0, self.cuts - cuts), mode), np.pad(others, (0, self.ways - len(others))))

    def row(self, profile: Profile, own: list[Any] | np.ndarray, other: Callable[[Cut, Encoding], float]) -> np.ndarray:
        return self.padded([*own, *(other(cut, way) for cut in profile.cuts for way in cut.encodings)], len(own))


def check_table_size(users: Users) -> None:
    columns = _Columns(_distinct_profiles(users)[0])
    limits.check("users x cuts", len(users.ids) * (columns.cuts + columns.ways), limits.USERS_TIMES_CUTS)


def workloads(scenario: Scenario, users: Users, edge_speed: np.ndarray) -> dict[str, Any]:
    """The problem's fields that come from profiles. `edge_speed` is that of each user's AP, over the scenario's."""
    profiles, group_model = _distinct_profiles(users)
    model, columns, tasks = group_model[users.group], _Columns(profiles), users.drawn("tasks")
    measured = (users.given("measured") > 0) | np.array([not profile.has_flops for profile in profiles])[model]
    _check_speeds(scenario, users, profiles, model, measured)

    def per_user(rows: list[np.ndarray], speed: np.ndarray | None = None) -> list[np.ndarray]:
        table = np.array(rows)[model] * tasks[:, None]
        return np.hsplit(table if speed is None else table / speed[:, None], [columns.cuts])

    flops = [
        columns.row(each, [cut.device_flops for cut in each.cuts], lambda _, way: way.encode_flops) for each in profiles
    ]
    device = np.array(flops)[model] / (users.drawn("gflops")[:, None] * 1e9)
    for index in np.unique(model[measured]):
        rows = measured & (model == index)
        device[rows] = np.outer(users.given("slowdown")[rows], _head_times_s(columns, profiles[index]))
    device_s, encode_s = np.hsplit(device * tasks[:, None], [columns.cuts])
    unit_s, decode_s = per_user([_tail_times_s(columns, scenario.edge, each) for each in profiles], edge_speed)
    sizes = [
        columns.row(each, [cut.upload_bytes for cut in each.cuts], lambda _, way: way.upload_bytes) for each in profiles
    ]
    upload_bits, coded_bits = per_user([8 * row for row in sizes])
    allowed, open_ways = np.hsplit(_allowed(columns, users, profiles, group_model), [columns.cuts])
    counts = [
        columns.padded([len(cut.encodings) for cut in each.cuts], len(each.cuts), "constant") for each in profiles
    ]
    first = np.pad(np.array(counts, int)[:, : columns.cuts].cumsum(axis=1), ((0, 0), (1, 0)))
    fields = {
        "profiles": profiles,
        "model": model,
        "last_cut": np.array([len(profile.cuts) - 1 for profile in profiles])[model],
        "device_s": device_s,
        "unit_s": unit_s,
        "upload_bits": upload_bits,
        "result_bits": 8 * np.array([profile.result_bytes for profile in profiles], float)[model] * tasks,
        "measured": measured | bool(scenario.edge.measured),
        "allowed": allowed,
        "encodings": Encodings(first, encode_s, decode_s, coded_bits, open_ways) if columns.ways else None,
    }
    if cloud := scenario.cloud:
        unit_s, decode_s = per_user([_tail_times_s(columns, cloud, each) for each in profiles])
        power_w = scenario.edge.unit_power_w if cloud.unit_power_w is None else cloud.unit_power_w
        s_per_bit = 1e-6 / (cloud.backhaul_mbps or np.inf)
        fields["cloud"] = CloudServer(unit_s, decode_s, cloud.rtt_ms / 1e3, s_per_bit, float(power_w))
    return fields


def _distinct_profiles(users: Users) -> tuple[list[Profile], np.ndarray]:
    """The profiles in use, and each group's index among them. Equal profiles are one model."""
    profiles: list[Profile] = []
    index: dict[int, int] = {}
    for group in users.groups:
        if id(group.model) not in index:
            if group.model not in profiles:
                profiles.append(cast(Profile, group.model))
            index[id(group.model)] = profiles.index(cast(Profile, group.model))
    return profiles, np.array([index[id(group.model)] for group in users.groups])


def _allowed(columns: _Columns, users: Users, profiles: list[Profile], group_model: np.ndarray) -> np.ndarray:
    first_user = np.searchsorted(users.group, np.arange(len(users.groups)))
    known: dict[tuple[Any, ...], np.ndarray] = {}  # a table's rows mostly have the same limits
    rows = []
    for group, model, user in zip(users.groups, group_model, first_user, strict=True):
        key = model, group.keep_input_private, group.max_accuracy_drop, group.max_device_mb
        if key not in known:
            with located(users.named(user)):
                known[key] = (
                    columns.padded(allowed_ways(group, profiles[model]), len(profiles[model].cuts), "constant") > 0
                )
        rows.append(known[key])
    return np.array(rows)[users.group]


def _head_times_s(columns: _Columns, profile: Profile) -> np.ndarray:
    return columns.row(profile, profile.head_times_s(), lambda _, way: crossings.encode_s(profile, way))


def _tail_times_s(columns: _Columns, server: Edge | Cloud, profile: Profile) -> np.ndarray:
    """On one unit. A profile with no FLOPs implies that the edge's are measured."""
    if not server.measured and profile.has_flops:
        flops = np.array([cut.device_flops for cut in profile.cuts], float)
        return columns.row(profile, flops[-1] - flops, lambda _, way: way.decode_flops) / (server.unit_gflops * 1e9)
    with located(f"{type(server).__name__.lower()}.measured"):
        if isinstance(server, Cloud) and not server.measured:
            raise InputError(f"the profile of {profile.model} has no FLOPs, so the cloud needs measured times too")
        own = _servers_profile(server, profile)
        head_s = np.array(own.head_times_s())
    return (
        columns.row(profile, head_s[-1] - head_s, lambda cut, way: crossings.decode_s(own, cut.name, way))
        * server.slowdown
    )


def _servers_profile(server: Edge | Cloud, device: Profile) -> Profile:
    """The one with the same cuts; of several, one with the same name and encoding."""
    if not isinstance(server.measured, list):
        return device
    listed = sorted(
        cast(list[Profile], server.measured),
        key=lambda each: (each.model != device.model, each.encoding != device.encoding),
    )
    for profile in listed:
        with suppress(InputError):
            check_same_model(device, profile)
            return profile
    if listed and listed[0].model == device.model:
        check_same_model(device, listed[0])
    raise InputError(f"none of these profiles is of the model {device.model}")


def _check_speeds(
    scenario: Scenario, users: Users, profiles: list[Profile], model: np.ndarray, measured: np.ndarray
) -> None:
    """Refuse times that would come from FLOPs which were not counted, or from a server that nobody described."""
    edge, cloud = scenario.edge, scenario.cloud
    measured_servers = edge.measured and (cloud is None or cloud.measured)
    for index, profile in enumerate(profiles):
        mine = model == index
        if not profile.has_flops and not edge.measured and (users.given("slowdown")[mine] == edge.slowdown).all():
            advice = "Give edge.measured a profile from the server, set a slowdown, or set edge.measured: true"
            raise InputError(f"{profile.model} has only times, which do not say how much faster the edge is. {advice}")
        if profile.has_flops and not (measured_servers and measured[mine].all()) and (fault := _flops_fault(profile)):
            keys = "users.measured and edge.measured" + " and cloud.measured" * bool(cloud)
            raise InputError(f"{profile.model} cannot be planned by its FLOPs: {fault}. To use its times, set {keys}")


def _flops_fault(profile: Profile) -> str | None:
    last = profile.cuts[-1]
    if profile.uncounted_ops:
        return f"they leave out {', '.join(profile.uncounted_ops)}, for which there is no formula"
    if last.device_flops < _SLOWEST_FLOPS_PER_S * (last.device_time_ms or 0) / 1e3:
        return f"it has only {last.device_flops:,}, but took {last.device_time_ms:g} ms"
    return None
