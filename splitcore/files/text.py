"""Bytes on disk to text, however the file was saved. Every text format is read through here."""

import codecs
import gzip
import io
import os
import re
import warnings
import zlib
from pathlib import Path

from splitcore import limits
from splitcore.errors import InputError, InputWarning, located

ENCODING_VARIABLE = "SPLITPLAN_TEXT_ENCODING"

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_GZIP = b"\x1f\x8b"
_OTHER_ARCHIVES = re.compile(rb"BZh[1-9]1AY&SY|\xfd7zXZ\0|\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar[\0 ]", re.S)
_FIX = f"save it as UTF-8, or name its code page, as in {ENCODING_VARIABLE}=cp1251"


def read_text(path: str | Path, limit_bytes: int) -> str:
    """Return the file's text with "\\n" line ends and no byte-order mark. It may be gzipped."""
    with located(path):
        try:
            with Path(path).open("rb") as file:
                raw = file.read(limit_bytes + 1)
                size_bytes = max(len(raw), os.fstat(file.fileno()).st_size)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read the file: {getattr(error, 'strerror', None) or error}") from None
        limits.check("file size in bytes", size_bytes, limit_bytes)
        text = _decode(_gunzipped(raw, limit_bytes) if raw.startswith(_GZIP) else raw, path)
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(f"line {line} holds a NUL byte; this is not a text file, or it is damaged")
    # DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if text.startswith("```") and text.rstrip().endswith("\n```"):  # pasted from Markdown; keep the line numbers
        return text[text.index("\n") :].rstrip().removesuffix("```")
    return text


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


def _decode(raw: bytes, path: str | Path) -> str:
    if _OTHER_ARCHIVES.match(raw):
        raise InputError("this is an archive, not a text file; unpack it first. Only one gzipped file is read as it is")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive, not a text file; save a table as CSV")
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None) or _unmarked_utf16(raw)
    try:
        return raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"damaged {marked.upper()} text at byte {error.start}") from None
        return _decode_legacy(raw, path, line=raw.count(b"\n", 0, error.start) + 1)


def _unmarked_utf16(raw: bytes) -> str | None:
    """Our formats are mostly ASCII, so in UTF-16 every other byte is zero."""
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) <= len(raw[:400]) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _decode_legacy(raw: bytes, path: str | Path, line: int) -> str:
    """A code page leaves no mark. Take the named one; else Windows-1252, aloud, if the result reads like it."""
    named = os.environ.get(ENCODING_VARIABLE)
    if named:
        try:
            return raw.decode(named)
        except (LookupError, UnicodeError) as error:
            raise InputError(f"cannot read it as {ENCODING_VARIABLE}={named}: {error}") from None
    text = raw.decode("cp1252", errors="replace")
    # Western words have few accents in a row and no symbols inside; other code pages misread as 1252 do.
    if re.search(r"\ufffd|[^\x00-\x7f]{3}|\w[\xa1-\xb3\xb6-\xbf\xd7\xf7†‡ˆ˜ƒ„‰]\w", text):  # noqa: RUF001
        raise InputError(f"line {line} is not UTF-8, and its code page cannot be told; {_FIX}")
    warnings.warn(f"{path}: line {line} is not UTF-8; read as Windows-1252. If wrong, {_FIX}", InputWarning, 2)
    return text
