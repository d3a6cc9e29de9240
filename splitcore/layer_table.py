"""A profile as people measure one by hand: a table with a row for each layer of a chain."""

from pathlib import Path
from typing import Any

from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.files.records import Count, Name, NonNegative, Record
from splitcore.files.table import parse_table
from splitcore.files.text import read_text

TABLE_SUFFIXES = ".csv", ".tsv"

_MS_PER = {"time_ms": 1, "time_s": 1e3, "time_us": 1e-3, "time": 1}
_ALIASES = {
    **dict.fromkeys(("name", "layer_name"), "layer"),
    **dict.fromkeys(("output_bytes", "size_bytes", "output_size_bytes", "upload_bytes"), "bytes"),
    **{f"{word}{key.removeprefix('time')}": key for key in _MS_PER for word in ("time", "latency", "duration")},
    "ms": "time_ms",
}


class _Layer(Record):
    layer: Name
    bytes: Count
    time: NonNegative


def read_layer_table(path: Path) -> dict[str, Any]:
    """The keys of a profile. A row has a layer's own time and the bytes of its output; the input takes no time."""
    text, numeric = read_text(path, limits.TABLE_BYTES, strict=False), {"bytes", *_MS_PER}
    rows = parse_table(text, path, ["layer", "time_ms", "bytes"], numeric, limits.TABLE_LAYERS, _ALIASES)
    columns = sorted({name for _, cells in rows for name in cells} & _MS_PER.keys())
    if len(columns) != 1:
        raise InputError(f"{path}: expected rows with the columns layer, bytes, and one of time_ms, time_s and time_us")
    if columns == ["time"]:
        raise InputError(f"{path}: the times have no unit; name their column time_ms, time_s or time_us")
    cuts: list[dict[str, Any]] = []
    head_ms = 0.0
    for line, cells in rows:
        with located(f"{path}: line {line}"):
            if cuts and columns[0] not in cells:
                raise InputError(f"{columns[0]} is empty")
            time = cells.pop(columns[0], 0)
            row = _Layer.parse(cells | {"time": time})
        head_ms += row.time * _MS_PER[columns[0]]
        cuts.append({"name": row.layer, "device_time_ms": head_ms, "upload_bytes": row.bytes})
    first = cuts[0]
    if first["name"].lower() == "input":
        first["sends_input"] = True  # even if reading it takes time
    elif first["device_time_ms"]:
        cause = f"the first row, {first['name']!r}, takes time, so it may be a layer and not the input"
        raise InputError(f"{path}: {cause}. Name it input, or add a row named input above it, with the input's bytes")
    result_bytes, cuts[-1]["upload_bytes"] = cuts[-1]["upload_bytes"], 0
    return {"model": Path(path.name.removesuffix(".gz")).stem, "result_bytes": result_bytes, "cuts": cuts}
