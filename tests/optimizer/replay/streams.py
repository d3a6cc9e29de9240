"""Small networks over time, whose figures can be worked out by hand."""

import numpy as np

import optimizer
from tests.helpers import chain

# On a device of 1 GFLOP/s the whole model takes 100 ms. At the input, a unit takes 10 ms and 1,000 bytes go up.
MODEL = chain((0, 1000), (20, 500), (100, 0), result_bytes=10)
WIDTH_HZ, NOISE_W = 1e5, 1e-15  # of each subchannel below
RADIO = {"aps": 1, "subchannels": 1, "uplink_mhz": 0.1, "downlink_mhz": 0.1, "noise_dbm_per_hz": -170}
FULL_W = 10**2.5 / 1e3


def scenario(users=None, radio=None, traffic=None, **keys):
    groups = users if isinstance(users, list) else [{"count": 1} | (users or {})]
    defaults = {"model": MODEL, "gflops": 1, "deadline_ms": 1e6, "frame_rate_hz": 1}
    return optimizer.Scenario(
        radio=RADIO | (radio or {}), users=groups, defaults=defaults, traffic=traffic or {}, **keys
    )


def with_snr(snr, users=1):
    """Radio keys for given gains with this mean SNR on the uplink at full power."""
    return {"gains": np.full((users, 1, 1), snr * NOISE_W / FULL_W), "min_received_dbm": -200}


def at_cut(cut, units=1.0):
    def solver(problem):
        decision = problem.all_on_device()
        decision.cut[:], decision.subchannel[:], decision.edge_units[:] = cut, 0, units
        return decision

    return solver


def rows(network, solver, seconds, **keys):
    return optimizer.simulate(network, solver=solver, seconds=seconds, keep_requests=True, **keys).request_table


def write_tracks(path, *points):
    path.write_text("time_s,id,x_m,y_m\n" + "".join(",".join(map(str, point)) + "\n" for point in points))
    return path
