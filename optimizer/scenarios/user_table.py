"""A CSV table of users to groups of one."""

from pathlib import Path
from typing import Any

from optimizer.scenarios.groups import Group, Weights
from optimizer.scenarios.places import DEGREE_COLUMNS, KILOMETRE_COLUMNS, METRE_COLUMNS
from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.files.table import read_table

_WEIGHTS = {f"{prefix}{name}": name for prefix in ("weight_", "weights_", "") for name in Weights.model_fields}
_COLUMNS = [name for name in Group.model_fields if name not in ("weights", "site")]
_COLUMNS += [f"weight_{name}" for name in Weights.model_fields]
_ALIASES = {
    **DEGREE_COLUMNS,
    **METRE_COLUMNS,
    **KILOMETRE_COLUMNS,
    **{key: f"weight_{name}" for key, name in _WEIGHTS.items()},
    "user_id": "id",
    "fps": "frame_rate_hz",
}
_SITE_ALIASES = {"site_id": "site"}
_NUMERIC = {*_COLUMNS, *KILOMETRE_COLUMNS} - {
    "id",
    "model",
    "measured",
    "keep_input_private",
    "arrivals",
    "modem",
    "sequential_tasks",
}


def read_users(path: str | Path, with_sites: bool = False) -> list[Group]:
    """Without a table of sites, a column `site` is the user's own."""
    columns, aliases = ([*_COLUMNS, "site"], _ALIASES | _SITE_ALIASES) if with_sites else (_COLUMNS, _ALIASES)
    rows = read_table(path, columns, _NUMERIC, limits.USERS, aliases)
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
