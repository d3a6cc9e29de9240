"""The command's start-up: with an empty cache of compiled code, with a full one, and for --help."""

import tempfile
from statistics import median

from benchmarks.common import PAPER_CASE, REPEATS, command_s, conclude, print_table, spread


def main() -> None:
    first_s, later_s, help_s = [], [], []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as folder:
            optimize = "optimize", str(PAPER_CASE), "--out", f"{folder}/plan.json"
            first_s.append(command_s(*optimize, NUMBA_CACHE_DIR=folder))
            later_s.append(command_s(*optimize, NUMBA_CACHE_DIR=folder))
            help_s.append(command_s("--help"))
    rows = {"`splitplan optimize`, first run": first_s, "`splitplan optimize`": later_s, "`splitplan --help`": help_s}
    print_table(["Command", "Seconds, start to exit"], [[name, spread(each, ".1f")] for name, each in rows.items()])
    conclude({"compiles in 45 s": median(first_s) - median(later_s) <= 45, "--help in 1 s": median(help_s) <= 1})


if __name__ == "__main__":
    main()
