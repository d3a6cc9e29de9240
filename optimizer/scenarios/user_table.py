"""A CSV table of users to groups of one."""

from pathlib import Path
from typing import Any

from optimizer.scenarios.groups import Group, Weights
from optimizer.scenarios.places import DEGREE_COLUMNS, KILOMETRE_COLUMNS, METRE_COLUMNS
from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.files.table import read_table
from splitcore.modems import Modem

_WEIGHTS = {f"{prefix}{name}": name for prefix in ("weight_", "weights_", "") for name in Weights.model_fields}
# As aliases these are read, but an older table's `speed_kmh` is not refused as a misspelling of one.
_LENIENT = {name: name for name in ("arrivals", "speed_mps", "modem", "sequential_tasks", *Modem._fields)}
_OTHERWISE = "weights", "site", *DEGREE_COLUMNS, *_LENIENT
_COLUMNS = [name for name in Group.model_fields if name not in _OTHERWISE] + list(_WEIGHTS)
# These mean something only beside a table of sites. Without one they are some other column.
_WITH_SITES = METRE_COLUMNS | {"user_id": "id", "site": "site", "site_id": "site"}
_ALIASES = DEGREE_COLUMNS | KILOMETRE_COLUMNS | _LENIENT
_NUMERIC = {*_COLUMNS, *_ALIASES} - {
    "id",
    "model",
    "measured",
    "keep_input_private",
    "arrivals",
    "modem",
    "sequential_tasks",
}


def read_users(path: str | Path, with_sites: bool = False) -> list[Group]:
    rows = read_table(path, _COLUMNS, _NUMERIC, limits.USERS, _ALIASES | (_WITH_SITES if with_sites else {}))
    if not rows:
        raise InputError(f"{path}: the table has a header but no users")
    some_are_named = any("id" in cells for _, cells in rows)
    first_line: dict[str, int] = {}
    groups = []
    for line, cells in rows:
        with located(where := f"{path}: line {line}"):
            if some_are_named and "id" not in cells:
                raise InputError("the id is empty")
            if "id" in cells and first_line.setdefault(cells["id"], line) != line:
                raise InputError(f"duplicate id {cells['id']!r}, first used on line {first_line[cells['id']]}")
        keys: dict[str, Any] = {"count": 1} | {name: cell for name, cell in cells.items() if name not in _WEIGHTS}
        weights = {_WEIGHTS[name]: cell for name, cell in cells.items() if name in _WEIGHTS}
        groups.append(Group.from_row(keys | ({"weights": weights} if weights else {}), where))
    return groups
