"""Small problems, and ways to run the command, for all tests."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import optimizer

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests" / "fixtures" / "format-1"
SHARED = Path(os.environ.get("SPLITPLAN_SHARED", ROOT.parent / "shared"))
COMMAND = [sys.executable, "-m", "splitplan"]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference cases (SPLITPLAN_SHARED) are absent")


def chain(*cuts, model="chain", result_bytes=40, **keys):
    """A profile from (device MFLOP, upload bytes[, more keys]) for each cut."""
    listed = [
        {"name": f"c{index}", "device_flops": int(cut[0] * 1e6), "upload_bytes": cut[1], **(cut[2] if cut[2:] else {})}
        for index, cut in enumerate(cuts)
    ]
    return optimizer.Profile(model=model, result_bytes=result_bytes, cuts=listed, **keys)


HEAVY = chain((0, 3000), (20, 9000), (60, 900), (300, 300), (500, 0), model="heavy")
LIGHT = chain((0, 3000), (4, 1200), (15, 300), (50, 0), model="light", result_bytes=200)


SAFE = {"leakage": {"ssim": 0.3}}  # more keys for a cut or an encoding


def encoding_entry(name, upload_bytes, accuracy=None, mflops=(0, 0), **keys):
    """An entry of a cut's `encodings`."""
    flops = {"encode_flops": mflops[0] * 1e6, "decode_flops": mflops[1] * 1e6}
    return {"name": name, "upload_bytes": upload_bytes, "accuracy": accuracy, **flops, **keys}


CODED = chain(
    (
        0,
        3000,
        {
            "accuracy": 0.9,
            "encodings": [
                encoding_entry("png", 1800, None, (4, 2), lossless=True),
                encoding_entry("jpeg", 500, 0.88, (9, 6)),
            ],
        },
    ),
    (20, 9000, {"accuracy": 0.9, "encodings": [encoding_entry("learned", 250.5, 0.895, (2, 30), **SAFE)]}),
    (300, 300, {"accuracy": 0.9}),
    (500, 0, {"accuracy": 0.9}),
    model="coded",
    accuracy=0.9,
)


def small_scenario(users=12, seed=0, edge=None, weights=None, group=None, **radio):
    radio = {"aps": 2, "subchannels": 4, "uplink_mhz": 0.4, "downlink_mhz": 0.4} | radio
    groups = [
        {"count": users - users // 2, "model": HEAVY, **(group or {})},
        {"count": users // 2, "model": LIGHT, "deadline_ms": [20, 80], **(group or {})},
    ]
    return optimizer.Scenario(seed=seed, radio=radio, edge=edge, users=groups, objective={"weights": weights or {}})


def small_problem(*args, **keys):
    return optimizer.build_problem(small_scenario(*args, **keys))


def random_problem(seed):
    """Anything from roomy to over-full, with limited edge units and lopsided weights.

    From seed 20 it has a real radio, and from 32 also encodings, a cloud, unequal sites and a choice of AP. From
    48, only one or two of the weights count, and units are scarce beside a cloud.
    """
    rng = np.random.default_rng(seed)
    weights = dict(
        zip(("delay", "qoe", "resource"), rng.permutation([1, *rng.choice([0, 1, 5], 2)]).tolist(), strict=True)
    )
    edge = {
        "unit_gflops": rng.choice([0.5, 10, 40]).item(),
        "units_per_user": [[1, 8], [0.5, 2.5], [2, 2]][rng.integers(3)],
        "units_per_ap": [None, None, 0.2, 3.5, 9][rng.integers(5)],
        "speedup_exponent": rng.choice([0.6, 1, 1.3]).item(),
    }
    radio = {
        "aps": int(rng.integers(1, 4)),
        "subchannels": int(rng.integers(1, 6)),
        "users_per_subchannel": int(rng.integers(1, 4)),
        "min_received_dbm": rng.choice([-140, -125, -105]).item(),
    }
    if seed >= 20:
        real = {"max_bits_per_hz": [None, 1, 4, 7.4], "snr_gap_db": [0, 2, 8], "sic_residual": [0, 0.01, 0.3, 1]}
        radio |= {key: values[rng.integers(len(values))] for key, values in real.items()}
    scenario = small_scenario(int(rng.integers(2, 16)), seed, edge, weights, **radio)
    changes = _field_keys(rng) if seed >= 32 else {}
    if seed >= 48:
        counted = 1 + seed % 6  # a bit for each weight
        changes |= {f"objective.weights.{name}": counted >> bit & 1 for bit, name in enumerate(weights)}
        changes |= {"cloud": changes["cloud"] or {"rtt_ms": 45}, "edge.units_per_ap": int(rng.integers(1, 4))}
    return optimizer.build_problem(optimizer.override(scenario, changes))


def _field_keys(rng):
    def pick(*values):
        return values[rng.integers(len(values))]

    sites = [
        {
            "x_m": rng.uniform(0, 150),
            "y_m": rng.uniform(0, 150),
            "units": pick(None, 0, 2, 5),
            "unit_gflops": pick(None, 3, 30),
        }
        for _ in range(pick(2, 3, 11))
    ]
    return {
        "radio.aps": len(sites),
        "radio.sites": sites,
        "radio.association": pick("strongest", "optimize", "optimize"),
        "radio.path_loss": pick("exponent", "umi"),
        "edge.rtt_ms": pick(0, 15),
        "cloud": pick(None, {"rtt_ms": 30, "backhaul_mbps": 2}, {"unit_gflops": 5, "unit_power_w": 0.1}),
        "users.0.model": CODED,
        "users.0.max_accuracy_drop": pick(None, 0.01, 0.05),
    }


def splitplan(*arguments, cwd, check=True):
    """Run the command in a new process."""
    done = subprocess.run([*COMMAND, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=600)
    assert not check or done.returncode == 0, done.stderr
    return done
