"""Bytes on disk to text. Every text format is read through here."""

import gzip
import io
import json
import os
import re
import zlib
from pathlib import Path

from splitcore import limits
from splitcore.errors import InputError, located

ENCODING_VARIABLE = "SPLITPLAN_TEXT_ENCODING"
UNDECODED = "\N{REPLACEMENT CHARACTER}"

_GZIP = b"\x1f\x8b"
_NOT_TEXT = {
    rb"BZh[1-9]1AY&SY|\xfd7zXZ\0|\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar[\0 ]": (
        "an archive, not a text file; unpack it first. Only one gzipped file is read as it is"
    ),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or an archive, not a text file; save a table as CSV",
    rb"PAR1[\0-\x08\x15]": "a Parquet file, which is binary; save the table as CSV",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file, which is binary; save the table as CSV",
    rb"SQLite format 3\0": "an SQLite database or a GeoPackage, which is binary; save the table as CSV",
    rb"\x89HDF|MATLAB \d\.\d MAT|\x93NUMPY": "a binary file of arrays (HDF5, MATLAB or NumPy); save the table as CSV",
}


def read_text(path: str | Path, limit_bytes: int, *, strict: bool = True) -> str:
    """Return the file's text with "\\n" line ends and no byte-order mark. It may be gzipped.

    A caller that is not `strict` gets UNDECODED for other bytes, and calls `check_decoded` on the parts that it uses.
    """
    with located(path):
        try:
            with Path(path).open("rb") as file:
                raw = file.read(limit_bytes + 1)
                size_bytes = max(len(raw), os.fstat(file.fileno()).st_size)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read the file: {getattr(error, 'strerror', None) or error}") from None
        limits.check("file size in bytes", size_bytes, limit_bytes)
        text = _decode(_gunzipped(raw, limit_bytes) if raw.startswith(_GZIP) else raw)
        # DOS tools end a file with Ctrl-Z.
        text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(f"line {line} holds a NUL byte; this is a binary file, or a damaged one")
        if strict:
            check_decoded(text)
    if text.startswith("```") and text.rstrip().endswith("\n```"):  # pasted from Markdown; keep the line numbers
        return text[text.index("\n") :].rstrip().removesuffix("```")
    return text


def check_decoded(text: str, first_line: int = 1) -> None:
    """A code page leaves no mark in a file, so it is never guessed."""
    if UNDECODED in text:
        line = first_line + text.count("\n", 0, text.index(UNDECODED))
        raise InputError(
            f'line {line} is not UTF-8. Save the file as UTF-8 (in Excel, as "CSV UTF-8"), or name its code page, '
            f"as in {ENCODING_VARIABLE}=cp1252"
        )


def plain_suffix(path: str | Path) -> str:
    """As in .csv, for cells.CSV and for cells.csv.gz."""
    return Path(str(path).lower().removesuffix(".gz")).suffix


def _gunzipped(raw: bytes, limit_bytes: int) -> bytes:
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            plain = file.read(limit_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"it is a gzip file that is damaged or truncated: {error}") from None
    if len(plain) > limit_bytes:
        raise InputError(f"it is a gzip file that unpacks to more than the limit of {limit_bytes:,} bytes")
    return plain


def _decode(raw: bytes) -> str:
    for signature, kind in _NOT_TEXT.items():
        if re.match(signature, raw, re.S):
            raise InputError(f"this is {kind}")
    encoding = json.detect_encoding(raw)  # UTF-8, UTF-16 or UTF-32, for any text that begins in ASCII or with a mark
    text = raw.decode(encoding, errors="replace")
    named = os.environ.get(ENCODING_VARIABLE)
    if not (named and encoding == "utf-8" and UNDECODED in text):
        return text
    try:
        return raw.decode(named)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"cannot read it as {ENCODING_VARIABLE}={named}: {error}") from None
