"""The limit on open files, which every connection counts against."""

from contextlib import suppress


def allow_open_files(count: int) -> int:
    """A shell's usual limit, 256 or 1,024, is less than a fleet's connections. Returns how many of them it may have."""
    try:
        import resource
    except ImportError:  # Windows has no such limit
        return count
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if not 0 <= soft < count:
        return count
    allowed = count if hard < 0 else min(count, hard)
    with suppress(ValueError, OSError):  # a system may refuse
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
        return allowed
    return soft
