"""Advice for one device, in words and tables."""

import math
from typing import Any

from optimizer.advice import Advice, Prediction
from splitcore.profile import Profile
from splitplan.client.selection import Way
from splitplan.client.trace_replay import Replay, mean_ms, worst_ms
from splitplan.reports.grid import Grid, figure
from splitplan.reports.profile_text import metric


def named(profile: Profile, way: Prediction) -> str:
    if way.cut == profile.cuts[-1].name:
        return f"{way.cut} (all on the device)"
    return way.cut + f" as {way.encoding}" * (way.encoding != profile.encoding) + f" on {way.server}" * bool(way.server)


def advice_line(profile: Profile, advice: Advice, uplink_mbps: float) -> str:
    return f"Best cut for {advice.goal} at {uplink_mbps:g} Mbit/s: {named(profile, advice.ranking[0])}"


def ranking_grid(profile: Profile, advice: Advice, count: int) -> Grid:
    shown = advice.ranking[:count]
    scored = all(each.accuracy is not None for each in shown)
    rows = [
        [named(profile, each), f"{each.upload_bytes:,}"]
        + [figure(value) for value in (each.device_ms, each.transfer_ms, each.edge_ms, each.latency_ms)]
        + [figure(each.device_energy_j * 1e3), *([f"{each.accuracy:.2%}"] if scored else [])]
        for each in shown
    ]
    return Grid(
        ["Cut", "Bytes", "Device ms", "Transfer ms", "Edge ms", "Total ms", "Device mJ", *[metric(profile)] * scored],
        rows,
    )


def regime_grid(profile: Profile, advice: Advice) -> Grid:
    rows = [
        [named(profile, winner), figure(low), figure(high) if math.isfinite(high) else "any"]
        for (low, high, _), winner in zip(advice.regimes, advice.winners, strict=True)
    ]
    return Grid(["Best cut", "From Mbit/s", "To Mbit/s"], rows)


def way_name(profile: Profile, way: Way) -> str:
    if way.encoding is None:
        return "all on the device"
    return way.cut + f" as {way.encoding}" * (way.encoding != profile.encoding)


def replay_grid(profile: Profile, replay: Replay) -> Grid:
    means = replay.means
    rows = {
        "auto": means.auto,
        f"the best fixed cut: {way_name(profile, means.best_fixed)}": means.fixed,
        "the best for each request, in hindsight": means.best_each,
    }
    cells = [[name, f"{len(made):,}", figure(mean_ms(made)), figure(worst_ms(made))] for name, made in rows.items()]
    return Grid(["Choice", "Requests", "Mean ms", "Worst ms"], cells)


def replay_record(replay: Replay) -> dict[str, Any]:
    means = replay.means
    return {
        "auto_ms": means.auto_ms,
        "best_each_ms": means.best_each_ms,
        "best_fixed": {"cut": means.best_fixed.cut, "encoding": means.best_fixed.encoding, "ms": means.best_fixed_ms}
        | {"requests": len(means.fixed), "worst_ms": worst_ms(means.fixed)},
        "requests": [
            {"started_s": x.started_s, "cut": x.way.cut, "encoding": x.way.encoding, "latency_ms": x.latency_ms}
            | {"finished_alone": x.finished_alone}
            for x in replay.requests
        ],
    }
