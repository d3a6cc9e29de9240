"""Change a scenario by dotted key, as `--set radio.aps=3` and sweeps do."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from optimizer.scenario import Scenario, Weights
from splitcore.documents import parse_yaml
from splitcore.errors import InputError, located, shorten, unknown
from splitcore.records import Record, match_key

R = TypeVar("R", bound=Record)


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
    """Return a changed copy. `users.KEY` changes every group, `users.2.KEY` the third."""
    if not changes:
        return scenario
    tree: dict[str, Any] = _Branch()
    for key, value in changes.items():
        *parents, leaf = re.sub(r"\[(\d+)\]", r".\1", str(key)).split(".")
        branch = tree
        for part in parents:
            branch = branch.setdefault(part, _Branch())
            if not isinstance(branch, _Branch):
                raise InputError(f"{key} and {part} cannot both be set")
        branch[leaf] = value
    return _rebuilt(scenario, tree)


class _Branch(dict[str, Any]):
    """Changes below a key, unlike a plain dict, which is a new value for it."""


def _rebuilt(record: R, tree: Mapping[str, Any]) -> R:
    """Apply all of a record's changes before validating it, since some keys are only valid together."""
    fields = type(record).model_fields
    keys = dict(record)
    for key, change in tree.items():
        name = match_key(key, fields)
        if name is None:
            raise unknown("key", key, fields)
        if not isinstance(change, _Branch):
            keys[name] = change
            continue
        inner: Any = (keys[name] or Weights()) if name == "weights" else keys[name]
        with located(name):
            if name == "users":
                keys[name] = _rebuilt_groups(inner, change)
            elif isinstance(inner, Record):
                keys[name] = _rebuilt(inner, change)
            else:
                raise InputError("has no keys below it")
    return type(record).parse(keys)


def _rebuilt_groups(groups: list[R], tree: _Branch) -> list[R]:
    own = {int(key): change for key, change in tree.items() if key.isdecimal()}
    shared = {key: change for key, change in tree.items() if not key.isdecimal()}
    for index, change in own.items():
        if index >= len(groups) or not isinstance(change, dict):
            raise InputError(f"expected users.N.KEY, with N from 0 to {len(groups) - 1}")
    return [_rebuilt(group, shared | own.get(index, {})) for index, group in enumerate(groups)]
