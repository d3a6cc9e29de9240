"""The command's start-up: with an empty cache of compiled code, with a full one, and for --help."""

import os
import subprocess
import tempfile
import time

from benchmarks.common import SPLITPLAN, conclude, paper_scenario, print_table


def main() -> None:
    paper_scenario()
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*arguments: str) -> float:
            began_s = time.perf_counter()
            env = os.environ | {"NUMBA_CACHE_DIR": folder}
            subprocess.run([*SPLITPLAN, *arguments], env=env, check=True, capture_output=True)
            return time.perf_counter() - began_s

        first_s, later_s = (seconds("optimize", "--out", f"{folder}/plan.json") for _ in range(2))
        help_s = seconds("--help")
    rows = {"`splitplan optimize`, first run": first_s, "`splitplan optimize`": later_s, "`splitplan --help`": help_s}
    print_table(["Command", "Seconds, start to exit"], [[name, f"{value:.1f}"] for name, value in rows.items()])
    conclude({"compiles in 45 s": first_s - later_s <= 45, "--help in 1 s": help_s <= 1})


if __name__ == "__main__":
    main()
