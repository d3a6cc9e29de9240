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
from splitplan.client.trace_replay import ReplayedRequest, TraceReplay, mean_ms, with_baselines, worst_ms
from splitplan.runtime.bundle import Bundle, timed_profile

MODEL = "torchvision:alexnet"
DEVICE_MS = 400  # for the whole model, whatever machine this runs on


def _follow(bundle: Bundle, address: str, file: Path, slowdown: float) -> tuple[list[Answer], TraceReplay]:
    """One request after another, once through the trace. The other choices are replayed, each on its own clock."""
    trace, (args, _), answers = Trace.load(file), bundle.device.example(), list[Answer]()
    with Client(bundle, "auto", address, slowdown=slowdown, trace=file) as client:
        options = {option.cut: replace(option) for option in client.options}
        while not answers or answers[-1].started_s < trace.duration_s:
            answers.append(client.infer(*args))
    for cut, option in options.items():  # with the computing times of this very run, where it has them
        if served := [each for each in answers if each.cut == cut and not each.fallback]:
            option.device_ms, option.edge_ms = fmean(x.device_ms for x in served), fmean(x.server_ms for x in served)
    requests = [ReplayedRequest(x.started_s, options[x.cut], x.latency_ms, bool(x.fallback)) for x in answers]
    return answers, with_baselines(requests, list(options.values()), trace, client.rtt_ms)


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
                answers, replay = _follow(bundle, address, file, slowdown)
                found.append(replay)
                changes = sum(one.cut != other.cut for one, other in pairwise(answers))
                fixed = f"`{best.cut}`" if (best := replay.best_fixed[0].option).encoding else "the device"
                times = (f"{mean_ms(made):.0f}" for made in (replay.auto, replay.best_each, replay.best_fixed))
                worst = (f"{worst_ms(made):,.0f}" for made in (replay.auto, replay.best_fixed))
                rows.append([file.stem, fixed, f"{len(answers)}", f"{changes}", *times, *worst])
    headers = ["Trace", "Best fixed cut", "Requests", "Changes", "`auto`, ms", "Best for each, ms", "Best fixed, ms"]
    print_table([*headers, "Worst `auto`, ms", "Worst fixed, ms"], rows, 2)
    conclude(
        {
            "within 20% of the best choice for each request": all(
                mean_ms(x.auto) <= 1.2 * mean_ms(x.best_each) for x in found
            ),
            "within 5% of the best fixed cut": all(mean_ms(x.auto) <= 1.05 * mean_ms(x.best_fixed) for x in found),
        }
    )


if __name__ == "__main__":
    main()
