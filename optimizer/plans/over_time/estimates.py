"""The network's figures from a tally, with intervals by the method of batch means."""

from typing import Any

import numpy as np

from optimizer.plans.intervals import estimate, with_wilson
from optimizer.plans.over_time.overload import overloads
from optimizer.plans.schema import Expected
from optimizer.replay.network import Network
from optimizer.replay.tally import Figures, Tally
from splitcore.errors import InputError


def mean_over_users(sums: np.ndarray, requests: np.ndarray) -> tuple[float, float]:
    """The mean of the users' means, and half its interval's width, from [batch, users]; NaN with one batch.

    Requests that are close in time are alike, so the spread is taken between whole batches, all users together.
    """
    users, batches = requests.any(axis=0), requests.any(axis=1)
    sums, requests = sums[batches][:, users], requests[batches][:, users]
    means, shares = sums.sum(axis=0) / requests.sum(axis=0), requests / requests.sum(axis=0)
    deviations = (sums - means * requests) / requests.sum(axis=0)
    # A user's own mean absorbs part of its deviations: the more, the fewer batches its requests fall in.
    left = np.maximum(1 - np.sum(shares**2, axis=0), 1e-9)
    count = len(requests)
    return float(means.mean()), estimate((deviations * np.sqrt(count * (count - 1) / left)).mean(axis=1)).margin


def network_figures(network: Network) -> dict[str, Any]:
    """The fields of an `Expected`, and more intervals."""
    tally = network.tally
    if not tally.by_batch.any():
        counted = f"between {network.settings.warm_up_s:g} s and {network.seconds:g} s"
        raise InputError(f"no request arrived {counted}; raise traffic.seconds, or --seconds")
    sums = Figures._make(tally.by_batch)
    requests = int(sums.requests.sum())
    cost, late, dropped, latency_s, energy_j = (mean_over_users(each, sums.requests) for each in sums[1:-1])
    figures = {
        "draws": requests,
        "seconds": network.seconds,
        "replan_s": network.settings.replan_s if network.asked_again else None,
        "overloaded": overloads(network),
        "unplanned_users": int(np.sum(network.unplanned & (network.surroundings.movement.enter_s < network.seconds))),
        "cost": cost[0],
        "cost_interval": _around(*cost),
        "mean_latency_ms": 1e3 * latency_s[0],
        "mean_latency_interval_ms": _around(1e3 * latency_s[0], 1e3 * latency_s[1]),
        "mean_energy_j": energy_j[0],
    }
    for name, (mean, margin) in (("late_share", late), ("dropped_share", dropped)):
        figures |= {name: mean, f"{name}_interval": None if np.isnan(margin) else with_wilson(mean, margin, requests)}
    for percent in (50, 95, 99):
        figures[f"p{percent}_latency_ms"], figures[f"p{percent}_latency_interval_ms"] = _percentile_ms(tally, percent)
    return figures


def expected_over_time(network: Network) -> Expected:
    figures = network_figures(network)
    return Expected(**{name: figures[name] for name in Expected.model_fields})


def _around(mean: float, margin: float) -> tuple[float, float] | None:
    return None if np.isnan(margin) else (max(mean - margin, 0), mean + margin)


def _percentile_ms(tally: Tally, percent: int) -> tuple[float, tuple[float, float] | None]:
    """Woodruff's interval: that of the share of requests under the percentile, turned back into latencies."""
    histograms, share = tally.batch_latencies, percent / 100
    value_s, requests = float(histograms.quantiles_s(share)), histograms.counts.sum(axis=1, keepdims=True)
    under = histograms.counts[:, : histograms.bin_of(value_s) + 1].sum(axis=1, keepdims=True)
    margin = mean_over_users(under, requests)[1]
    if np.isnan(margin):
        return 1e3 * value_s, None
    low_ms, high_ms = 1e3 * histograms.quantiles_s(np.array(with_wilson(share, margin, int(requests.sum()))))
    return 1e3 * value_s, (low_ms, high_ms)
