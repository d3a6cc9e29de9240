"""YAML and JSON files to plain dicts and lists, refusing duplicate keys and runaway structure."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

import yaml

from splitcore import limits
from splitcore.errors import InputError, located, shorten
from splitcore.files.text import read_text

_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAG = "tag:yaml.org,2002:"


class _Loader(_SafeLoader):
    """The safe loader with plain decimal numbers.

    PyYAML follows YAML 1.1, where `1e7` is text, `010` is eight, `1:30` is ninety and `no` is false.
    Here `010` stays text, which a numeric key reads as ten and an id keeps as it is.
    """

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise InputError(f"line {key.start_mark.line + 1}: duplicate key {shorten(key.value)}")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _name, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,30})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.inf)|\.nan",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(_TAG + _name, re.compile(f"^({_pattern})$"), None)


def parse_yaml(text: str) -> Any:
    try:
        _check_structure(yaml.parse(text, _Loader))
        documents = [found for found in yaml.load_all(text, _Loader) if found is not None]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        hint = " (indent with spaces, not tabs)" if "\t" in "".join(text.split("\n")[line : line + 1]) else ""
        raise InputError(f"line {line + 1}: not valid YAML: {error.problem}{hint}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError) as error:  # e.g. `!!int x`
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
    if len(documents) > 1:
        raise InputError(f"holds {len(documents)} YAML documents (split by ---); one is allowed")
    return documents[0] if documents else None


def _check_structure(events: Iterable[yaml.Event]) -> None:
    """Count depth and values as if aliases were expanded, before anything is built."""
    anchors: dict[str | None, tuple[int, int]] = {}  # values and height of each finished anchor
    opened: list[list[Any]] = []  # anchor, values before it, height so far
    values = 0
    for event in events:
        height = 0
        if isinstance(event, yaml.CollectionStartEvent):
            anchors.pop(event.anchor, None)
            opened.append([event.anchor, values, 0])
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, inner = opened.pop()
            height = inner + 1
            anchors[anchor] = (values - before, height)
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = (1, 0)
            values += 1
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise InputError(f"alias *{event.anchor} is undefined or contains itself")
            size, height = anchors[event.anchor]
            values += size
        if opened:
            opened[-1][2] = max(opened[-1][2], height)
        limits.check("YAML nesting", len(opened) + height, limits.YAML_DEPTH)
        limits.check("YAML values, with aliases expanded", values, limits.YAML_VALUES)


def read_yaml(path: str | Path) -> dict[str, Any]:
    """Read a YAML mapping."""
    text = read_text(path, limits.YAML_BYTES)
    with located(path):
        document = parse_yaml(text.replace("\N{NO-BREAK SPACE}", " "))  # as copied from a web page
        if document is None:
            raise InputError("the file is empty; to take every default, write {} in it")
        return _mapping(document)


def read_json(path: str | Path) -> dict[str, Any]:
    """Read a JSON object."""
    text = read_text(path, limits.JSON_BYTES)
    with located(path):
        return _mapping(parse_json(text))


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError as error:
        cut_short = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "the file ends early; it is empty or truncated" if cut_short else error.msg
        if text.startswith(("/", "#"), error.pos):
            cause = "comments are not allowed"
        elif text.startswith(("}", "]"), error.pos) and text[: error.pos].rstrip().endswith(","):
            cause = "remove the comma before this bracket"
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON: {cause}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("not valid JSON: it nests too deeply or holds an endless number") from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise InputError(f"duplicate key {shorten(key)}")
        mapping[key] = value
    return mapping


def _mapping(document: Any) -> dict[str, Any]:
    if not isinstance(document, dict):
        raise InputError(f"expected keys with values at the top, found {shorten(document)}")
    return document
