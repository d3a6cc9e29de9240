"""`splitplan optimize` on larger and larger networks, each in a process of its own."""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import REPEATS, SPLITPLAN, UNTIMED, conclude, peak_gb, print_table, spread
from optimizer.plans.schema import Plan
from splitcore.files.table import write_table


class Measured(NamedTuple):
    solve_s: float
    whole_s: float
    peak_gb: float
    gap: float


def measure(folder: Path, users: int, radio: dict[str, Any]) -> Measured:
    """The plan is read back, so one that is too large to open raises."""
    model = str(UNTIMED / "vgg16.json")
    (folder / "city.yaml").write_text(json.dumps({"radio": radio, "users": {"count": users, "model": model}}))
    began_s = time.perf_counter()
    with subprocess.Popen(
        [*SPLITPLAN, "optimize", "city.yaml", "--out", "plan.json"],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    whole_s = time.perf_counter() - began_s
    assert not status, f"{users:,} users failed"
    plan = Plan.load(folder / "plan.json")
    return Measured(plan.solve_s, whole_s, peak_gb(usage), plan.gap or 0)


def sparse_sites(folder: Path, count: int) -> dict[str, Any]:
    """Over 80 km, denser towards the middle."""
    places_m = np.random.default_rng(0).laplace(scale=6_000, size=(count, 2)).clip(-40_000, 40_000).round(1)
    write_table(folder / "sites.csv", ["x_m", "y_m"], [{"x_m": x, "y_m": y} for x, y in places_m.tolist()])
    return {"sites": "sites.csv", "path_loss": "uma"}


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        networks = {(250 * aps, f"{aps}"): {"aps": aps} for aps in (5, 40, 50, 400)}
        networks[30_000, "3,000 sites"] = sparse_sites(folder, 3_000)
        for users, radio in ((10, {}), (5_001, {"aps": 5_000}), (9_000, networks[30_000, "3,000 sites"])):
            measure(folder, users, radio | {"subchannels": 1})  # each kind is compiled first
        turns = [{key: measure(folder, key[0], radio) for key, radio in networks.items()} for _ in range(REPEATS)]
    rows, middle = [], {}
    for users, aps in networks:
        solve_s, whole_s, peak, gap = columns = list(zip(*(turn[users, aps] for turn in turns), strict=True))
        middle[users] = Measured(*map(median, columns))
        figures = spread(solve_s, ".1f"), spread(whole_s, ".1f"), f"{max(peak):.2f}", f"{gap[0]:.1%}"
        rows.append([f"{users:,}", aps, *figures])
    print_table(["Users", "APs", "Solving, s", "Start to exit, s", "Peak GB", "Gap"], rows, 0)
    tenfold = {users: middle[10 * users].solve_s / middle[users].solve_s for users in (1_250, 10_000)}
    print("".join(f"Ten times {users:,} users take {ratio:.1f} times as long.\n" for users, ratio in tenfold.items()))
    conclude(
        {
            "ten times the users and APs in 22 times the time": max(tenfold.values()) <= 22,
            "100,000 users in 160 s": middle[100_000].whole_s <= 160,
            "in 1.8 GB": max(each.peak_gb for turn in turns for each in turn.values()) <= 1.8,
        }
    )


if __name__ == "__main__":
    main()
