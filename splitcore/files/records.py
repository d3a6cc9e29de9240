"""The base of every file schema: forgiving about spelling of keys and numbers, strict about meaning."""

import difflib
import re
import unicodedata
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from splitcore.errors import InputError, located, shorten, unknown
from splitcore.files import atomic
from splitcore.files.documents import read_json

FORMAT = 1


def canonical_key(key: object) -> str:
    """`Deadline (ms)`, `deadline-ms` and `deadlineMs` all name `deadline_ms`."""
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", str(key)))
    return "_".join(re.findall(r"[^\W_]+", words.lower()))


def match_key(key: object, names: Any) -> str | None:
    """Return the one of `names` that `key` spells, whatever its case and word separators."""
    if key in names:
        return str(key)
    bare = canonical_key(key).replace("_", "")
    return next((name for name in names if name.replace("_", "") == bare), None)


def parse_number(value: Any) -> Any:
    """Read a number that arrived as text. A decimal comma is taken unless it could group thousands."""
    if isinstance(value, bool):
        raise InputError(f"expected a number, found {value}")
    if not isinstance(value, str):
        return value
    text = unicodedata.normalize("NFKC", value).strip().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        plain, decimal = text.replace(",", ""), text.replace(",", ".")
        raise InputError(f"{text!r} is ambiguous: write {plain} or {decimal}")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}((,\d{3})+(\.\d*)?|([ '\u2019]\d{3})+([.,]\d*)?)", text):
        text = re.sub(r"[ '\u2019]" if re.search(r"[ '\u2019]", text) else ",", "", text)
    elif re.fullmatch(r"[-+]?[1-9]\d{0,2}((\.\d{3}){2,}(,\d*)?|\.\d{3},\d*)", text):
        text = text.replace(".", "")
    try:
        return int(text) if re.fullmatch(r"[-+]?\d{1,30}", text) else float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"expected a number, found {shorten(value)}") from None


def _parse_name(value: Any) -> Any:
    """macOS may store an accent apart from its letter, and it is still the same name."""
    is_name = isinstance(value, int | str) and not isinstance(value, bool)
    return unicodedata.normalize("NFC", str(value).strip()) if is_name else value


Number = Annotated[float, BeforeValidator(parse_number)]
Integer = Annotated[int, BeforeValidator(parse_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(parse_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(parse_number)]
Count = Annotated[int, Field(ge=0, le=10**24), BeforeValidator(parse_number)]
Name = Annotated[str, Field(min_length=1), BeforeValidator(_parse_name)]
Format = Annotated[int, Field(ge=1), BeforeValidator(parse_number)]


class Record(BaseModel):
    """A validated group of keys. Unknown keys are refused, with the nearest known one."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, validate_assignment=True)
    _NEWEST_FORMAT: ClassVar[int] = FORMAT

    @field_validator("format", check_fields=False)
    @classmethod
    def _check_format(cls, version: int) -> int:
        if version > (newest := cls._NEWEST_FORMAT):
            raise InputError(f"format {version} is newer than this splitplan reads (up to {newest}); upgrade splitplan")
        return version

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: Any) -> Any:
        fields = cls.model_fields
        if not isinstance(given, dict) or given.keys() <= fields.keys():
            return given
        matched: dict[str, Any] = {}
        for key, value in given.items():
            name = match_key(key, fields) or str(key)
            if name in matched:
                raise InputError(f"duplicate key {name!r}")
            matched[name] = value
        if "format" in fields and isinstance(matched.get("format"), int):
            cls._check_format(matched["format"])  # a newer file's new keys are not misspellings
        absent = [name for name in fields if name not in matched]
        for name in (name for name in matched if name not in fields):
            if cls.model_config["extra"] == "forbid" or difflib.get_close_matches(name[:100], absent, cutoff=0.85):
                raise unknown("key", name, fields)
        return matched

    @classmethod
    def parse(cls, given: Any) -> Self:
        """Validate plain data, in any spelling that a file may use.

        Args:
            given: A dict of the keys.

        Returns:
            The record.

        Raises:
            InputError: A key or value is wrong. The message names the key.
        """
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise describe(error) from None


class OpenRecord(Record):
    """A record that other programs may annotate: unknown keys are kept unless they look misspelt."""

    model_config = ConfigDict(extra="allow")


class JsonFile(OpenRecord):
    """A record that is a whole JSON file."""

    format: Format = FORMAT

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read one from a file of this or any earlier release.

        Args:
            path: A JSON file.

        Returns:
            All that the file holds.

        Raises:
            InputError: The file is missing or wrong, or has a newer format.
        """
        document = read_json(path)
        with located(path):
            return cls.parse(document)

    def to_json(self) -> str:
        """Serialise it.

        Returns:
            The text that `save` writes. Floats keep full precision.
        """
        return self.model_dump_json(indent=1) + "\n"

    def save(self, path: str | Path) -> None:
        """Write it as JSON, whole or not at all.

        Args:
            path: The file. Its folders are made if need be.
        """
        atomic.write_text(path, self.to_json())


def describe(error: ValidationError) -> InputError:
    """Turn pydantic's first complaint into one line."""
    fault = error.errors(include_url=False)[0]
    where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    elif fault["type"] == "missing":
        cause = "this key is required"
    elif fault["type"] == "model_type":
        cause = f"expected keys with values, found {shorten(fault['input'])}"
    else:
        cause = f"{fault['msg'].removeprefix('Input ')}, found {shorten(fault['input'])}"
    return InputError(f"{where}: {cause}" if where else cause)
