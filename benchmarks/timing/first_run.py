"""A newcomer's commands with an empty cache of compiled code, perhaps taking turns with another commit's."""

import tempfile
from pathlib import Path
from statistics import median

from benchmarks.common import (
    AGAINST,
    PAPER_CASE,
    REPEATS,
    ROOT,
    command_s,
    conclude,
    earlier_source,
    print_table,
    spread,
)

_BESIDE = "--beside", "li-gd"  # as `make optimize` has it
_WITH_PROFILE = "optimize", str(PAPER_CASE)
# Each group shares a new folder and an empty cache. A row is its threshold in seconds, and its commands in turn.
_GROUPS: tuple[dict[str, tuple[float, list[tuple[str, ...]]]], ...] = (
    {
        "`make optimize`, first run": (65, [(*_WITH_PROFILE, *_BESIDE)]),
        "`make optimize` again": (9, [(*_WITH_PROFILE, *_BESIDE)]),
        "`splitplan optimize` again, without `li-gd`": (6, [_WITH_PROFILE]),
        "`splitplan --help`": (0.6, [("--help",)]),
    },
    {"`make optimize`, with torch but no profile yet": (85, [("optimize", *_BESIDE)])},
    {"`make profile`, then `make optimize`": (85, [("profile", "vgg16"), ("optimize", *_BESIDE)])},
)


def _times_s(source: Path) -> dict[str, float]:
    """A commit from before `--beside` runs its default solver alone."""
    unknown = () if "beside" in (source / "splitplan" / "commands" / "optimize.py").read_text() else _BESIDE
    found = {}
    for group in _GROUPS:
        with tempfile.TemporaryDirectory() as folder:
            places = {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(source)}
            for name, (_, commands) in group.items():
                known = [[word for word in command if word not in unknown] for command in commands]
                found[name] = sum(command_s(*command, folder=Path(folder), **places) for command in known)
    return found


def main() -> None:
    with earlier_source() as earlier:
        turns = [[_times_s(source) for source in (ROOT, earlier) if source] for _ in range(REPEATS)]
    times_s = {name: [[side[name] for side in turn] for turn in turns] for name in turns[0][0]}
    rows = [[name, *(spread(side, ".1f") for side in zip(*each, strict=True))] for name, each in times_s.items()]
    ratios = {name: [turn[0] / turn[-1] for turn in each] for name, each in times_s.items()}
    if earlier:
        rows = [[*row, spread(ratios[row[0]], ".2f")] for row in rows]
    print_table(["Command", "Seconds", *([f"At {AGAINST}", "Ratio"] if earlier else [])], rows)
    limits_s = {name: limit_s for group in _GROUPS for name, (limit_s, _) in group.items()}
    conclude({f"{name} in {s} s": median(turn[0] for turn in times_s[name]) <= s for name, s in limits_s.items()})


if __name__ == "__main__":
    main()
