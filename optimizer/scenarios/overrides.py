"""Change a scenario by dotted key, as `--set radio.aps=3` and sweeps do."""

import heapq
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, cast

from optimizer.scenarios.schema import Cloud, Scenario
from optimizer.scenarios.traffic import Traffic
from optimizer.scenarios.users import Group, Weights
from splitcore.errors import InputError, located, shorten, unknown
from splitcore.files.documents import parse_yaml
from splitcore.files.records import Record, canonical_key, match_key

R = TypeVar("R", bound=Record)

# Each is made when a key below it is set.
_ABSENT: dict[str, type[Record]] = {"weights": Weights, "cloud": Cloud, "defaults": Group, "traffic": Traffic}


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Turn `key=value` words into a mapping. Values are YAML: `3`, `[100, 300]`, `null`."""
    changes = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set {shorten(setting)}: expected key=value, as in radio.aps=3")
        with located(f"--set {key}"):
            changes[key.strip()] = parse_yaml(value)
    return changes


def override(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """Change a scenario's keys.

    Args:
        scenario: It is left as it is.
        changes: New values by dotted key, each in its key's unit: `{"radio.uplink_mhz": 20}`. `users.KEY` changes
            every group, `users.2.KEY` the third, and `users.phone.KEY` the one with that id. `users.count` is the
            total, which the groups share in their present proportions.

    Returns:
        The changed copy.

    Raises:
        InputError: A key is unknown, or a value is not allowed.
    """
    paths = {_path(key): value for key, value in changes.items()}
    while paths:
        # A key goes after any that replaces what it lies in: users.tasks after users.
        inner = {path for path in paths if any(path[:depth] in paths for depth in range(1, len(path)))}
        tree = _Branch()
        for path in [path for path in paths if path not in inner]:
            branch = tree
            for part in path[:-1]:
                branch = branch.setdefault(part, _Branch())
            branch[path[-1]] = paths.pop(path)
        scenario = _rebuilt(scenario, tree)
    return scenario


def _path(key: str) -> tuple[str, ...]:
    return tuple(map(canonical_key, re.sub(r"\[(\d+)\]", r".\1", str(key)).split(".")))


class _Branch(dict[str, Any]):
    """Changes below a key, unlike a plain dict, which is a new value for it."""


def _rebuilt(record: R, tree: Mapping[str, Any]) -> R:
    """Apply all of a record's changes before validating it, since some keys are only valid together."""
    fields = type(record).model_fields
    keys, stated = dict(record), set(record.model_fields_set)
    for key, change in tree.items():
        name = match_key(key, fields)
        if name is None:
            raise unknown("key", key, fields)
        stated.add(name)
        if not isinstance(change, _Branch):
            keys[name] = change
            continue
        inner: Any = _ABSENT[name]() if keys[name] is None and name in _ABSENT else keys[name]
        with located(name):
            if name == "users":
                keys[name] = _rebuilt_groups(cast(Scenario, record), change)
            elif isinstance(inner, Record):
                keys[name] = _rebuilt(inner, change)
            else:
                raise InputError("has no keys below it")
    rebuilt = type(record).parse(keys)
    rebuilt.model_fields_set.intersection_update(stated)  # `defaults` fills in only what was never stated
    rebuilt.__pydantic_private__ = record.__pydantic_private__  # such as the line that it came from
    return rebuilt


def stated_values(scenario: Scenario, key: str) -> list[Any]:
    """What a dotted key is now: one value, or one for each group that it names."""
    records: list[Any] = [scenario]
    for part in _path(key):
        if records[0] is scenario.users:
            index = _group_named(scenario.users, part)
            records = scenario.groups if index is None else [scenario.groups[index]]
            if index is not None:
                continue
        if not isinstance(records[0], Record):
            raise InputError(f"the scenario has no {key}")
        if (name := match_key(part, type(records[0]).model_fields)) is None:
            raise unknown("key", part, type(records[0]).model_fields)
        records = [getattr(record, name) for record in records]
    return records


def _group_named(groups: list[Group], key: str) -> int | None:
    """By its id or its position, for a part of a key that has more below it. None for a key of every group."""
    named = {index for index, group in enumerate(groups) if group.id and canonical_key(group.id) == key != "weights"}
    named |= {int(key)} if key.isdecimal() and int(key) < len(groups) else set()
    if len(named) > 1:
        raise InputError(f"{key!r} could mean the groups at the positions {sorted(named)}; give them other ids")
    if key.isdecimal() and not named:
        raise InputError(f"expected users.N.KEY, with N from 0 to {len(groups) - 1}")
    return named.pop() if named else None


def _rebuilt_groups(scenario: Scenario, tree: _Branch) -> list[Group]:
    groups, shared = scenario.users, _Branch()
    own = [_Branch() for _ in groups]
    for key, change in tree.items():
        is_a_key = match_key(key, Group.model_fields) and not isinstance(change, _Branch)
        if is_a_key or (index := _group_named(groups, key)) is None:
            if isinstance(change, _Branch) and not match_key(key, Group.model_fields):
                raise unknown(
                    "group", key, [group.id for group in groups if group.id] or ["none, as no group has an id"]
                )
            shared[key] = change
        elif isinstance(change, dict):
            own[index] = _merged(own[index], change)
        else:
            raise InputError(f"expected users.{key}.KEY")
    if len(groups) > 1 and shared.get("count") is not None:
        total = Group.parse({"count": shared.pop("count")}).size
        fixed = {index: Group.parse({"count": x["count"]}).size for index, x in enumerate(own) if "count" in x}
        for keys, count in zip(own, _apportioned(total, [group.size for group in scenario.groups], fixed), strict=True):
            keys["count"] = count
    return [_rebuilt(group, _merged(shared, keys)) for group, keys in zip(groups, own, strict=True)]


def _apportioned(total: int, sizes: list[int], fixed: dict[int, int]) -> list[int]:
    """By Sainte-Laguë's method, under which no group shrinks as the total grows. Each keeps at least one."""
    counts = [fixed.get(index, 1) for index in range(len(sizes))]
    claims = [(-size / 1.5, index) for index, size in enumerate(sizes) if index not in fixed]
    if total < sum(counts) or (total > sum(counts) and not claims):
        raise InputError(f"count is the total over {len(sizes):,} groups, which need {sum(counts):,}; found {total:,}")
    heapq.heapify(claims)
    for _ in range(total - sum(counts)):
        counts[index := claims[0][1]] += 1
        heapq.heapreplace(claims, (-sizes[index] / (counts[index] + 0.5), index))
    return counts


def _merged(shared: Mapping[str, Any], own: Mapping[str, Any]) -> _Branch:
    merged = _Branch(shared)
    for key, change in own.items():
        both = isinstance(change, _Branch) and isinstance(merged.get(key), _Branch)
        merged[key] = _merged(merged[key], change) if both else change
    return merged
