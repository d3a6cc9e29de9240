"""What a server tells its operator, through the logger `splitplan.server`, at a rate that no client can raise."""

import asyncio
import logging
import traceback
from collections import Counter
from typing import Any

logger = logging.getLogger("splitplan.server")

_QUIET_S = 10.0
_MOST_CHARACTERS = 300


class Log:
    """The first event of a kind is logged at once. Those of the next seconds are counted, and logged as one line.

    A kind never comes from a request's text, so there are few. Use it on the event loop.
    """

    def __init__(self) -> None:
        self._last: dict[str, tuple[int, str]] = {}  # of the kinds that are keeping quiet: the level and the message
        self._unlogged = Counter[str]()

    def info(self, kind: str, message: str) -> None:
        self._note(kind, logging.INFO, message)

    def warning(self, kind: str, message: str) -> None:
        self._note(kind, logging.WARNING, message)

    def _note(self, kind: str, level: int, message: str) -> None:
        is_quiet, self._last[kind] = kind in self._last, (level, message)
        if is_quiet:
            self._unlogged[kind] += 1
        else:
            self._write(kind, "")
            asyncio.get_running_loop().call_later(_QUIET_S, self._end_quiet, kind)

    def _end_quiet(self, kind: str) -> None:
        if self._unlogged[kind]:
            self._write_count(kind)
            asyncio.get_running_loop().call_later(_QUIET_S, self._end_quiet, kind)
        else:
            del self._last[kind]

    def flush(self) -> None:
        for kind in list(self._unlogged):
            self._write_count(kind)

    def _write_count(self, kind: str) -> None:
        self._write(kind, f"{self._unlogged.pop(kind):,} more, the last: ")

    def _write(self, kind: str, prefix: str) -> None:
        """A client's text must not be able to forge a line."""
        level, message = self._last[kind]
        logger.log(level, "%s%s", prefix, "".join(x if x.isprintable() else "?" for x in message[:_MOST_CHARACTERS]))

    def for_aiohttp(self) -> logging.Logger:
        """Its own would print each malformed request with a traceback, and with the header that holds the token."""
        own = logging.Logger("aiohttp.server", logging.WARNING)

        def pass_on(record: Any) -> bool:
            kind, _, trace = record.exc_info or (Exception, None, None)
            where = "".join(f" at {x.filename}:{x.lineno}" for x in traceback.extract_tb(trace)[-1:])
            self.warning("failure", f"a request was malformed, or failed: {kind.__name__}{where}")
            return False

        own.addFilter(pass_on)
        return own
