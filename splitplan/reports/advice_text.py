"""Advice for one device, in words and tables."""

import math
from typing import Any

from optimizer.advice import Advice
from splitcore.profile import Profile
from splitcore.split_option import SplitOption
from splitplan.client.trace_replay import TraceReplay, mean_ms, worst_ms
from splitplan.reports.grid import Grid, cut_label, figure
from splitplan.reports.profile_text import metric

_RANKED_KEYS = "cut", "upload_bytes", "device_ms", "transfer_ms", "edge_ms", "device_energy_j", "encoding", "server"


def option_name(cut: str, encoding: str | None, usual_encoding: str = "float32") -> str:
    return "all on the device" if encoding is None else cut_label(cut, encoding, usual_encoding)


def named(profile: Profile, option: SplitOption) -> str:
    """As in a ranking, which names the last cut too, and the server."""
    if option.encoding is None:
        return f"{option.cut} (all on the device)"
    return option_name(*option.key, profile.encoding) + f" on {option.server}" * bool(option.server)


def advice_line(profile: Profile, advice: Advice, uplink_mbps: float) -> str:
    return f"Best cut for {advice.goal} at {uplink_mbps:g} Mbit/s: {named(profile, advice.ranking[0])}"


def advice_remarks(profile: Profile, advice: Advice) -> list[str]:
    """On the best option's key frames, and on a better one that is barred."""
    best, barred, lines = advice.ranking[0], advice.barred, []
    if best.key_frame_share:
        key_ms = best.latency_ms + best.upload_ms * (best.key_frame_bytes / best.upload_bytes - 1)
        lines.append(f"Its key frames, {best.key_frame_share:.1%} of all, take {figure(key_ms)} ms.")
    if barred:
        takes = f"{figure(barred.latency_ms)} ms" if advice.goal == "latency" else f"{barred.device_energy_j:.3g} J"
        gain = f"{takes}, {1 - barred.score(advice.goal) / best.score(advice.goal):.0%} less"
        line = f"Barred by {' and '.join(advice.barred_by)}: {named(profile, barred)} would take {gain}."
        if any("accuracy" in limit for limit in advice.barred_by):
            lost = max((profile.accuracy or 0) - (barred.accuracy or 0), 0)
            line += f" It loses {100 * lost:.2f} points of {profile.accuracy_metric}, and --max-accuracy-drop "
            line += f"{math.ceil(round(1e3 * lost, 6)) / 1e3:g} allows that."
        if any("leakage" in limit or "private" in limit for limit in advice.barred_by):
            leaks = "Its leakage is not known." if barred.leakage is None else f"Its leakage is {barred.leakage:.2f}."
            line += " It sends the input." if barred.sends_input else f" {leaks}"
        lines.append(line)
    return lines


def ranking_grid(profile: Profile, advice: Advice, count: int) -> Grid:
    shown = advice.ranking[:count]
    scored = all(each.accuracy is not None for each in shown)
    leaks = any(each.encoding and each.leakage is not None for each in advice.ranking)
    rows = [
        [named(profile, each), f"{each.upload_bytes:,}"]
        + [figure(value) for value in (each.device_ms, each.transfer_ms, each.edge_ms, each.latency_ms)]
        + [figure(each.device_energy_j * 1e3), *([f"{each.accuracy:.2%}"] if scored else [])]
        + [figure(each.leakage, ".2f")] * leaks
        for each in shown
    ]
    headers = ["Cut", "Bytes", "Device ms", "Transfer ms", "Edge ms", "Total ms", "Device mJ"]
    return Grid(headers + [metric(profile)] * scored + ["Leakage"] * leaks, rows)


def regime_grid(profile: Profile, advice: Advice) -> Grid:
    rows = [
        [named(profile, winner), figure(low), figure(high) if math.isfinite(high) else "any"]
        for (low, high, _), winner in zip(advice.regimes, advice.winners, strict=True)
    ]
    return Grid(["Best cut", "From Mbit/s", "To Mbit/s"], rows)


def advice_record(advice: Advice) -> dict[str, Any]:
    def entry(option: SplitOption) -> dict[str, Any]:
        keys = *_RANKED_KEYS, "accuracy", "leakage", "latency_ms", "key_frame_bytes", "key_frame_share"
        return {key: getattr(option, key) for key in keys}

    best, ranking = advice.ranking[0], list(map(entry, advice.ranking))
    barred = advice.barred and entry(advice.barred) | {"by": advice.barred_by}
    regimes = [
        {"from_mbps": low, "to_mbps": high if math.isfinite(high) else None}
        | {"cut": cut, "encoding": winner.encoding, "server": winner.server}
        for (low, high, cut), winner in zip(advice.regimes, advice.winners, strict=True)
    ]
    chosen = {"best": best.cut, "encoding": best.encoding, "server": best.server}
    return {"objective": advice.goal, **chosen, "ranking": ranking, "regimes": regimes, "barred": barred}


def replay_line(replay: TraceReplay) -> str:
    switches = f"{len(replay.auto):,} requests, with {replay.switches:,} changes of cut or encoding"
    return f"Over the trace's {replay.trace.duration_s:,.0f} s: {switches}"


def replay_grid(profile: Profile, replay: TraceReplay) -> Grid:
    rows = {
        "auto": replay.auto,
        f"the best fixed cut: {option_name(*replay.best_fixed[0].option.key, profile.encoding)}": replay.best_fixed,
        "the best for each request, in hindsight": replay.best_each,
    }
    cells = [[name, f"{len(made):,}", figure(mean_ms(made)), figure(worst_ms(made))] for name, made in rows.items()]
    return Grid(["Choice", "Requests", "Mean ms", "Worst ms"], cells)


def replay_record(replay: TraceReplay) -> dict[str, Any]:
    fixed = replay.best_fixed
    return {
        "auto_ms": mean_ms(replay.auto),
        "best_each_ms": mean_ms(replay.best_each),
        "best_fixed": {"cut": fixed[0].option.cut, "encoding": fixed[0].option.encoding, "ms": mean_ms(fixed)}
        | {"requests": len(fixed), "worst_ms": worst_ms(fixed)},
        "requests": [
            {"started_s": x.started_s, "cut": x.option.cut, "encoding": x.option.encoding, "latency_ms": x.latency_ms}
            | {"finished_alone": x.finished_alone}
            for x in replay.auto
        ],
    }
