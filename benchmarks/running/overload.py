"""A server from its start: its first answers, those while it makes new tails, and its memory under an overload."""

import os
import secrets
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import urlopen

import torch

import profiler
from benchmarks.common import conclude, server_process
from benchmarks.running.load import Load, tail_url
from splitplan.runtime import protocol

_LIGHT_HZ, _OVERLOAD_HZ, _DEADLINE_S, _RUN_S = 30, 400, 0.2, 6
_NEW_CUTS = "features.6", "features.17", "features.30"
_SOAK_MINUTES = int(os.environ.get("MINUTES") or 10)


def _fresh(load: Load, address: str) -> tuple[float, float]:
    """The shares on time from the very first request, and then while other devices ask for new cuts."""

    def greet() -> None:
        for cut in _NEW_CUTS:
            urlopen(f"http://{address}{protocol.MODEL_PATH}?cut={cut}&encoding=int8").close()

    first = load.on_time_share(tail_url(address), _LIGHT_HZ, _RUN_S, 0)
    with ThreadPoolExecutor(1) as thread:
        greeting = thread.submit(greet)
        beside = load.on_time_share(tail_url(address), _LIGHT_HZ, _RUN_S, 0, seed=1)
        greeting.result()
    return first, beside


def _soaked_mb(load: Load, address: str, pid: int) -> list[float]:
    memory_mb = []
    for minute in range(_SOAK_MINUTES):  # each request is from a device never seen before, which is the worst case
        load.on_time_share(tail_url(address), _OVERLOAD_HZ, 60, 0, minute, lambda: secrets.token_hex(8))
        memory_mb.append(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6)
    return memory_mb


def main() -> None:
    torch.set_num_threads(1)
    load = Load(profiler.load_model("vgg16"), _DEADLINE_S)
    with server_process("vgg16", "--threads", "1") as (address, pid):
        first, beside = _fresh(load, address)
        print(f"On time at {_LIGHT_HZ} a second: {first:.1%} from the start, and {beside:.1%} beside new cuts.\n")
        memory_mb = _soaked_mb(load, address, pid)
    print(f"The server's MB after each minute at {_OVERLOAD_HZ}: {', '.join(f'{x:.0f}' for x in memory_mb)}\n")
    conclude(
        {
            "98% on time from the start": first >= 0.98,
            "98% on time beside new cuts": beside >= 0.98,
            "no answer is wrong": load.wrong_answers() == 0,
            "the memory grows by under 3% after the first minutes": max(memory_mb) <= 1.03 * max(memory_mb[:2]),
        }
    )


if __name__ == "__main__":
    main()
