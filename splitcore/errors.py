"""The one error that bad input raises, and the one warning for input that was read on an assumption."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, argument or setting is wrong. The message names the cause and is fit to show as it is."""


class InputWarning(UserWarning):
    """The input was usable, but the user should know how it was taken."""


def shorten(value: object, width: int = 60) -> str:
    """Quote a user's value in a message without flooding the terminal."""
    text = repr(value)
    return text if len(text) <= width else f"{text[: width - 3]}..."


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Build the error for a misspelt name, with the nearest valid one and what is allowed."""
    names = list(choices)
    nearest = difflib.get_close_matches(str(name)[:100], names, n=1)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else "."
    listed = ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")
    return InputError(f"unknown {kind} {shorten(name)}{hint} Allowed: {listed}")


@contextmanager
def located(where: object) -> Iterator[None]:
    """Prefix any InputError raised inside with a file, row or key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
