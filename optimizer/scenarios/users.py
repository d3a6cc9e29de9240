"""A scenario's users: the keys of a group, and a CSV table as groups of one."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from optimizer.scenarios.sites import (
    DEGREE_COLUMNS,
    KILOMETRE_COLUMNS,
    METRE_COLUMNS,
    Latitude,
    Longitude,
    Metres,
    Placed,
)
from optimizer.scenarios.values import Delay, Range, Size, Watts, one_of, parse_model, within
from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.files.records import Integer, Name, NonNegative, Number, Record
from splitcore.files.table import read_table
from splitcore.modems import MODEMS, Modem
from splitcore.profile import Profile


class Weights(Record):
    """How much delay, missed deadlines (QoE) and resources count. They are scaled to sum to 1."""

    delay: Watts = 1
    qoe: Watts = 1
    resource: Watts = 1

    @model_validator(mode="after")
    def _check_sum(self) -> Self:
        if not self.delay + self.qoe + self.resource:
            raise InputError("all three weights are zero; at least one must be above 0")
        return self


class Group(Placed):
    """Users drawn alike, or one row of a user table. Each draws its own value from a (low, high) range."""

    id: Name | None = None
    count: Annotated[Integer, within(1, limits.USERS)] | None = None
    model: Annotated[Profile | str, PlainValidator(parse_model)] = "vgg16"
    gflops: Annotated[Range, within(1e-9, 1e9)] = (0.5, 1.5)
    power_w: Annotated[Range, within(0, 1e9)] = (1, 1)
    deadline_ms: Annotated[Range, within(1e-6, 1e12)] = (100, 300)
    tasks: Annotated[Range, within(1e-9, 1e9)] = (1, 1)
    weights: Weights | None = None
    ap: Annotated[Integer, within(0, limits.APS)] | None = None
    x_m: Metres | None = None
    y_m: Metres | None = None
    measured: bool = False
    slowdown: Size = 1
    frame_rate_hz: Size | None = None
    keep_input_private: bool = False
    max_accuracy_drop: Annotated[Number, within(0, 1)] | None = None
    max_leakage: Annotated[Number, within(0, 1)] | None = None
    max_device_mb: NonNegative | None = None
    latitude: Latitude | None = None
    longitude: Longitude | None = None
    site: Name | None = None
    arrivals: Annotated[str, one_of("arrivals", "periodic", "poisson")] = "periodic"
    speed_mps: Annotated[Range, within(0, 1e3)] = (0, 0)
    modem: Annotated[str, one_of("modem", *MODEMS)] | None = None
    radio_power_w: Watts | None = None  # these three: None is the modem's, or else 0
    radio_tail_w: Watts | None = None
    radio_tail_s: Delay | None = None
    sequential_tasks: bool = False  # each needs the last one's answer, and so a round trip of its own

    def filled_from(self, defaults: "Group | None") -> "Group":
        """Fill in what this group does not state.

        Args:
            defaults: A scenario's `defaults`, if it has any.

        Returns:
            A copy with each key that only `defaults` states.
        """
        if defaults is None:
            return self
        keys = {name: getattr(defaults, name) for name in defaults.model_fields_set - self.model_fields_set}
        if self.modem:  # it goes before the figures of the defaults' modem
            keys = {name: value for name, value in keys.items() if name not in Modem._fields}
        if self.weights and defaults.weights:
            keys["weights"] = Weights.parse(dict(defaults.weights) | self.weights.model_dump(exclude_unset=True))
        return self.model_copy(update=keys)

    @property
    def size(self) -> int:
        """How many users: `count`, else one if the group has an id, else the paper's 1,250."""
        return self.count or (1250 if self.id is None else 1)


# Each key of a Group is a table's column too. One that takes words is left out of _NUMERIC.
_WEIGHTS = {f"{prefix}{name}": name for prefix in ("weight_", "weights_") for name in Weights.model_fields}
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
_SWITCHES = {name for name, field in Group.model_fields.items() if field.annotation is bool}
_NUMERIC = {*_COLUMNS, *KILOMETRE_COLUMNS} - {"id", "model", "arrivals", "modem", *_SWITCHES}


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
