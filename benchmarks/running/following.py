"""`--cut auto` on recorded cellular uplinks: a bundle of AlexNet on a slow device, and a real server process."""

import tempfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import fmean

from benchmarks.common import SHARED, command_s, conclude, print_table, server
from splitcore.traces import Trace
from splitplan.client.client import Client
from splitplan.client.fallback import Answer
from splitplan.client.trace_replay import Comparison, Request, compare, worst_ms
from splitplan.runtime.bundle import Bundle, timed_profile

MODEL = "torchvision:alexnet"
DEVICE_MS = 400  # for the whole model, whatever machine this runs on


def _follow(bundle: Bundle, address: str, file: Path, slowdown: float) -> tuple[list[Answer], Comparison]:
    """One request after another, once through the trace. The other choices are replayed, each on its own clock."""
    trace, (args, _), answers = Trace.load(file), bundle.device.example(), list[Answer]()
    with Client(bundle, "auto", address, slowdown=slowdown, trace=file) as client:
        ways = {way.cut: replace(way) for way in client.ways}
        while not answers or answers[-1].started_s < trace.duration_s:
            answers.append(client.infer(*args))
    for cut, way in ways.items():  # with the computing times of this very run, where it has them
        if served := [each for each in answers if each.cut == cut and not each.fallback]:
            way.device_ms, way.server_ms = fmean(x.device_ms for x in served), fmean(x.server_ms for x in served)
    requests = [Request(x.started_s, ways[x.cut], x.latency_ms, bool(x.fallback)) for x in answers]
    return answers, compare(requests, list(ways.values()), trace, client.rtt_ms)


def main() -> None:
    if not (files := sorted((SHARED / "traces").glob("*.up"))):
        print("Skipped: set SPLITPLAN_SHARED to a folder whose traces/ holds Mahimahi's uplink traces.")
        return
    rows, found = [], []
    with tempfile.TemporaryDirectory() as folder:
        command_s("export", MODEL, "--bundle", folder)
        bundle = Bundle(folder, threads=1)
        with server(MODEL, "--threads", "1") as address:
            slowdown = max(DEVICE_MS / (1e3 * timed_profile(bundle).head_times_s()[-1]), 1)
            for file in files:
                answers, means = _follow(bundle, address, file, slowdown)
                found.append(means)
                changes = sum(one.cut != other.cut for one, other in pairwise(answers))
                fixed = f"`{means.best_fixed.cut}`" if means.best_fixed.encoding else "the device"
                times = (f"{each:.0f}" for each in (means.auto_ms, means.best_each_ms, means.best_fixed_ms))
                worst = (f"{worst_ms(made):,.0f}" for made in (means.auto, means.fixed))
                rows.append([file.stem, fixed, f"{len(answers)}", f"{changes}", *times, *worst])
    headers = ["Trace", "Best fixed cut", "Requests", "Changes", "`auto`, ms", "Best for each, ms", "Best fixed, ms"]
    print_table([*headers, "Worst `auto`, ms", "Worst fixed, ms"], rows, 2)
    conclude(
        {
            "within 20% of the best choice for each request": all(x.auto_ms <= 1.2 * x.best_each_ms for x in found),
            "within 5% of the best fixed cut": all(x.auto_ms <= 1.05 * x.best_fixed_ms for x in found),
        }
    )


if __name__ == "__main__":
    main()
