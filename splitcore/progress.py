"""Libraries do not print. They report progress to a callback."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]  # stage, done, total


def silent(stage: str, done: int, total: int) -> None:
    """The callback that shows nothing."""
