"""A newcomer's commands with an empty cache of compiled code, taking turns with an earlier commit's."""

import tempfile
from pathlib import Path
from statistics import median

from benchmarks.common import (
    EARLIER,
    PAPER_CASE,
    REPEATS,
    ROOT,
    command_s,
    conclude,
    earlier_source,
    print_table,
    spread,
)

_WITH_PROFILE = "optimize", str(PAPER_CASE)
# Each group shares a new folder and an empty cache. A row is its commands, one after another.
_GROUPS: tuple[dict[str, list[tuple[str, ...]]], ...] = (
    {"`optimize`, first run": [_WITH_PROFILE], "`optimize` again": [_WITH_PROFILE], "`--help`": [("--help",)]},
    {"`optimize`, with no profile yet": [("optimize",)]},
    {"`profile vgg16`, then `optimize`": [("profile", "vgg16"), ("optimize",)]},
)


def _times_s(source: Path) -> dict[str, float]:
    found = {}
    for group in _GROUPS:
        with tempfile.TemporaryDirectory() as folder:
            places = {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(source)}
            for name, commands in group.items():
                found[name] = sum(command_s(*command, folder=Path(folder), **places) for command in commands)
    return found


def main() -> None:
    with earlier_source() as earlier:
        turns = [(_times_s(earlier), _times_s(ROOT)) for _ in range(REPEATS)]
    ratios = {name: [new[name] / old[name] for old, new in turns] for name in turns[0][0]}
    rows = [
        [name, *(spread([turn[side][name] for turn in turns], ".1f") for side in range(2)), spread(ratio, ".2f")]
        for name, ratio in ratios.items()
    ]
    print_table(["Command", f"{EARLIER}, s", "Today, s", "Ratio"], rows)
    firsts = [next(iter(group)) for group in _GROUPS]
    conclude(
        {f"{name}: no longer than {EARLIER}": median(ratios[name]) <= 1 for name in firsts}
        | {"--help in 1 s": median(new["`--help`"] for _, new in turns) <= 1}
    )


if __name__ == "__main__":
    main()
