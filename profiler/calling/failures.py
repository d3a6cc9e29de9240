"""Say in one line where a user's model failed."""

import re
import sys
import traceback
from pathlib import Path


def users_line(error: BaseException) -> str | None:
    """The innermost line of a traceback that is neither torch's, Python's nor ours."""
    libraries = [Path(sys.modules["torch"].__file__ or "").parent, Path(__file__).parents[1]]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        pythons = path.is_relative_to(Path(traceback.__file__).parent) and "site-packages" not in path.parts
        ours_or_torchs = any(path.is_relative_to(library) for library in libraries) or "sympy" in path.parts
        if not (pythons or ours_or_torchs or frame.filename.startswith(("<frozen", "<eval"))):
            code = (frame.line or "").partition("  #")[0]
            return f"{path.name}, line {frame.lineno}" + (f" (`{code[:80]}`)" if code else "")
    return None


def plain_text(error: BaseException) -> str:
    """The message without the colour codes that some libraries put in it."""
    return re.sub(r"\x1b\[[\d;]*m", "", str(error))


def describe_failure(error: BaseException) -> str:
    line = users_line(error)
    first = next(iter(plain_text(error).strip().splitlines()), "")
    return f"{type(error).__name__}: {first[:300]}" + (f", at {line}" if line else "")
