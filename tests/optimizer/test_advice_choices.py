"""Advice among encodings, servers, and the cuts that only measured times reveal."""

import itertools
import json

import numpy as np
import pytest

import optimizer
from tests.helpers import SAFE, chain, encoding_entry


def timed(scale):
    ways = [
        encoding_entry("zip", 5000, lossless=True, encode_ms=scale, decode_ms=scale),
        encoding_entry("jpeg", 1000, 0.89, encode_ms=2 * scale, decode_ms=scale),
    ]
    first = (0, 10_000, {"device_time_ms": 0, "accuracy": 0.9, "encodings": ways})
    return chain(
        first,
        (5, 2000, {"device_time_ms": 10 * scale, "accuracy": 0.9} | SAFE),
        (50, 0, {"device_time_ms": 50 * scale}),
        accuracy=0.9,
    )


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, ("c0", "zip", 10 + 40 + 1 + 50)),
        ({"max_accuracy_drop": 0.01}, ("c0", "jpeg", 20 + 8 + 1 + 50)),
        ({"max_accuracy_drop": 0.01, "keep_input_private": True}, ("c1", "float32", 100 + 16 + 40)),
        ({"max_leakage": 0.3}, ("c1", "float32", 100 + 16 + 40)),
        ({"max_leakage": 0.29}, ("c2", None, 500)),
    ],
)
def test_the_encoding_is_chosen_within_the_limits(limits, expected):
    best = optimizer.advise(timed(10), timed(1), optimizer.Conditions(uplink_mbps=1, **limits)).ranking[0]
    assert (best.cut, best.encoding, best.latency_ms) == pytest.approx(expected)


def test_each_server_has_its_own_times_and_round_trip(cli):
    for name, scale in (("pi", 10), ("near", 2), ("far", 1)):
        timed(scale).save(f"{name}.json")
    command = "advise", "pi.json", "--uplink-mbps", 100, "--edge", "near.json", "--edge", "far.json", "--rtt-ms", 2
    for far_ms, server, latency_ms in ((51, "far.json", 50 + 51.8), (53, "near.json", 100 + 2.8)):
        result = json.loads(cli(*command, "--rtt-ms", far_ms, "--json").out)
        assert (result["server"], result["ranking"][0]["latency_ms"]) == (server, pytest.approx(latency_ms))
    assert "c0 on far.json" in cli(*command).out.splitlines()[0]
    assert "3 times for 2 servers" in cli(*command, "--rtt-ms", 1, "--rtt-ms", 1, status=2).err


def branching(rng, names, readers, sizes):
    """Equal FLOPs in every layer, any times, and only the prefixes as cuts."""
    times_ms = dict(zip(names, 10 ** rng.uniform(-1, 2, len(names)), strict=True))
    flows = [{"source": source, "readers": readers[source], "upload_bytes": sizes[source]} for source in readers]
    cuts = [
        {"name": (["input", *names])[count], "device_flops": count, "after": names[:count]}
        | {
            "device_time_ms": sum(times_ms[name] for name in names[:count]),
            "upload_bytes": sent(names[:count], readers, sizes),
        }
        for count in range(len(names) + 1)
    ]
    layers = [{"name": name, "flops": 1, "time_ms": time_ms} for name, time_ms in times_ms.items()]
    return optimizer.Profile(model="dag", result_bytes=0, cuts=cuts, layers=layers, flows=flows), times_ms


def sent(head, readers, sizes):
    return sum(sizes[source] for source in (None, *head) if set(readers[source]) - set(head))


@pytest.mark.parametrize("seed", range(25))
def test_the_best_cut_by_measured_times_matches_brute_force(seed):
    rng, names = np.random.default_rng(seed), list("abcdefgh")
    sources = {name: {[None, *names][at] for at in rng.integers(0, index + 1, 2)} for index, name in enumerate(names)}
    readers = {source: [name for name in names if source in sources[name]] for source in (None, *names)}
    sizes = {source: int(10 ** rng.uniform(2, 5)) for source in readers}
    (device, device_ms), (server, server_ms) = (branching(rng, names, readers, sizes) for _ in range(2))
    heads = [set(head) for count in range(9) for head in itertools.combinations(names, count)]
    heads = [head for head in heads if all(sources[name] <= head | {None} for name in head)]
    for mbps in (0.3, 3, 30, 3000):
        least_ms = min(
            sum(2 * device_ms[name] if name in head else server_ms[name] for name in names)
            + 8e-3 * sent(head, readers, sizes) / mbps
            for head in heads
        )
        advice = optimizer.advise(device, server, optimizer.Conditions(uplink_mbps=mbps, device_slowdown=2))
        assert advice.ranking[0].latency_ms == pytest.approx(least_ms, rel=1e-5)
