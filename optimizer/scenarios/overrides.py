"""Change a scenario by dotted key, as `--set radio.aps=3` and sweeps do."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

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
            every group, and `users.2.KEY` the third.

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
                keys[name] = _rebuilt_groups(inner, change)
            elif isinstance(inner, Record):
                keys[name] = _rebuilt(inner, change)
            else:
                raise InputError("has no keys below it")
    rebuilt = type(record).parse(keys)
    rebuilt.model_fields_set.intersection_update(stated)  # `defaults` fills in only what was never stated
    rebuilt.__pydantic_private__ = record.__pydantic_private__  # such as the line that it came from
    return rebuilt


def _rebuilt_groups(groups: list[R], tree: _Branch) -> list[R]:
    own = {int(key): change for key, change in tree.items() if key.isdecimal()}
    shared = {key: change for key, change in tree.items() if not key.isdecimal()}
    for index, change in own.items():
        if index >= len(groups) or not isinstance(change, dict):
            raise InputError(f"expected users.N.KEY, with N from 0 to {len(groups) - 1}")
    return [_rebuilt(group, _merged(shared, own.get(index, {}))) for index, group in enumerate(groups)]


def _merged(shared: Mapping[str, Any], own: Mapping[str, Any]) -> _Branch:
    merged = _Branch(shared)
    for key, change in own.items():
        both = isinstance(change, _Branch) and isinstance(merged.get(key), _Branch)
        merged[key] = _merged(merged[key], change) if both else change
    return merged
