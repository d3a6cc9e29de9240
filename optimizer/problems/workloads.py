"""From profiles to each user's times and sizes at every split option, and which options its limits allow."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, cast

import numpy as np

from optimizer.problems.problem import CloudServer, Encodings
from optimizer.problems.users import Users
from optimizer.scenarios.schema import Cloud, Edge, Scenario
from splitcore import limits, split_option
from splitcore.engines import has_engine_times, on_a_server
from splitcore.errors import InputError, located
from splitcore.profile import Profile, check_same_model, with_same_cuts
from splitcore.split_option import OptionLimits, SplitOption, split_options

_SLOWEST_FLOPS_PER_S = 1e5  # a profile whose host seems slower than this has FLOPs that were never counted


class _Columns:
    """A table's columns are a model's cuts, padded with its last, and then their other encodings, padded with 0."""

    def __init__(self, profiles: list[Profile]) -> None:
        self.cuts = max(len(profile.cuts) for profile in profiles)
        self.codecs = max(sum(len(cut.encodings) for cut in profile.cuts) for profile in profiles)

    def row(
        self,
        profile: Profile,
        value: Callable[[SplitOption], float],
        at_cuts: Sequence[float] | np.ndarray | None = None,
        padding: Any = "edge",
    ) -> np.ndarray:
        """The `value` of each split option. `at_cuts`, if given, has it for those in the profile's own encoding."""
        options = split_options(profile)
        own = np.array([value(each) for each in options if not each.codec] if at_cuts is None else at_cuts, float)
        others = np.array([value(each) for each in options if each.codec], float)
        return np.append(
            np.pad(own, (0, self.cuts - len(own)), padding), np.pad(others, (0, self.codecs - len(others)))
        )


def check_table_size(users: Users) -> None:
    columns = _Columns(_distinct_profiles(users)[0])
    limits.check("users x cuts", len(users.ids) * (columns.cuts + columns.codecs), limits.USERS_TIMES_CUTS)


def workloads(scenario: Scenario, users: Users, edge_speed: np.ndarray) -> dict[str, Any]:
    """The problem's fields that come from profiles. `edge_speed` is that of each user's AP, over the scenario's."""
    profiles, group_model = _distinct_profiles(users)
    model, columns, tasks = group_model[users.group], _Columns(profiles), users.drawn("tasks")
    measured = (users.given("measured") > 0) | np.array([not profile.has_flops for profile in profiles])[model]
    _check_speeds(scenario, users, profiles, model, measured)

    def per_user(rows: list[np.ndarray], speed: np.ndarray | None = None) -> list[np.ndarray]:
        table = np.array(rows)[model] * tasks[:, None]
        return np.hsplit(table if speed is None else table / speed[:, None], [columns.cuts])

    flops = [columns.row(each, lambda x: x.codec.encode_flops if x.codec else x.head_flops) for each in profiles]
    device = np.array(flops)[model] / (users.drawn("gflops")[:, None] * 1e9)
    for index in np.unique(model[measured]):
        rows = measured & (model == index)
        device[rows] = np.outer(users.given("slowdown")[rows], _head_times_s(columns, profiles[index]))
    device_s, encode_s = np.hsplit(device * tasks[:, None], [columns.cuts])
    unit_s, decode_s = per_user([_tail_times_s(columns, scenario.edge, each) for each in profiles], edge_speed)
    upload_bits, coded_bits = per_user([8 * columns.row(each, lambda x: x.upload_bytes) for each in profiles])
    allowed, codec_allowed = np.hsplit(_allowed(columns, users, profiles, group_model), [columns.cuts])
    counts = np.zeros((len(profiles), 1 + columns.cuts), int)
    for row, each in zip(counts, profiles, strict=True):
        row[1 : 1 + len(each.cuts)] = [len(cut.encodings) for cut in each.cuts]
    first = counts.cumsum(axis=1)  # where each cut's other encodings begin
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
        "encodings": Encodings(first, encode_s, decode_s, coded_bits, codec_allowed) if columns.codecs else None,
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
    known: dict[tuple[int, OptionLimits], np.ndarray] = {}  # a table's rows mostly have the same limits
    rows = []
    for group, model, user in zip(users.groups, group_model, first_user, strict=True):
        if (key := (model, OptionLimits.of(group))) not in known:
            with located(users.named(user)):
                known[key] = _allowed_row(columns, profiles[model], key[1])
        rows.append(known[key])
    return np.array(rows)[users.group]


def _allowed_row(columns: _Columns, profile: Profile, wanted: OptionLimits) -> np.ndarray:
    """Raises if a limit cannot be judged, or nothing is left."""
    wanted.warn_of_barred_cuts(profile)
    binding = {limit for option in split_options(profile) for limit in wanted.broken_by(profile, option)}
    row = columns.row(profile, lambda option: wanted.allows(profile, option), padding="constant") > 0
    if not row.any():
        raise InputError(f"no cut of {profile.model} meets {' and '.join(sorted(binding))}")
    return row


def _head_times_s(columns: _Columns, profile: Profile) -> np.ndarray:
    return columns.row(profile, lambda option: split_option.encode_s(profile, option), profile.head_times_s())


def _tail_times_s(columns: _Columns, server: Edge | Cloud, profile: Profile) -> np.ndarray:
    """On one unit. A profile with no FLOPs implies that the edge's are measured."""
    if not server.measured and profile.has_flops:
        whole = float(profile.cuts[-1].device_flops)
        flops = columns.row(profile, lambda x: x.codec.decode_flops if x.codec else whole - x.head_flops)
        return flops / (server.unit_gflops * 1e9)
    with located(f"{type(server).__name__.lower()}.measured"):
        if isinstance(server, Cloud) and not server.measured:
            raise InputError(f"the profile of {profile.model} has no FLOPs, so the cloud needs measured times too")
        own = _servers_profile(server, profile)
        head_s = np.array((on_a_server(own) if has_engine_times(own) else own).head_times_s())
    return (
        columns.row(profile, lambda option: split_option.decode_s(own, option), head_s[-1] - head_s) * server.slowdown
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
            return with_same_cuts(profile, device)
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
