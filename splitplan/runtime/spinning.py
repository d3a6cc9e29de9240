"""OpenMP's threads spin for milliseconds after their work, and take the cores from whatever should run next."""

import os

_SPINS = 10_000  # GNU OpenMP's default is 300,000. This still bridges the gap between two layers


def stop_idle_threads_spinning() -> None:
    """Call before torch is imported. A setting of the user's own is left alone."""
    if not os.environ.keys() & {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME"}:
        os.environ.update(GOMP_SPINCOUNT=str(_SPINS), KMP_BLOCKTIME="1")
