"""OpenMP's threads spin for milliseconds when they wait, on a core that the thread they wait for may need."""

import os
import sys

import splitcore.cores  # noqa: F401  # it notes the cores before any thread is bound

_SPINS = 10_000  # a thirtieth of GNU OpenMP's default, which still bridges the gap between two layers


def settle_threads(on_every_core: bool) -> None:
    """Call before torch is imported. A setting of the user's own is left alone.

    After a rest the system often wakes two threads on one core, so a team that has every core is bound to them.
    """
    if "torch" in sys.modules:
        return
    if not os.environ.keys() & {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME"}:
        os.environ.update(GOMP_SPINCOUNT=str(_SPINS), KMP_BLOCKTIME="1")
    chosen = {"OMP_PROC_BIND", "OMP_PLACES", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "GOMP_CPU_AFFINITY", "KMP_AFFINITY"}
    if on_every_core and sys.platform == "linux" and not os.environ.keys() & chosen:
        os.environ["OMP_PROC_BIND"] = "spread"
