"""Have a running server time its tails in batches: on their own, and then under as many requests as it can take.

Reading and answering a request holds Python's lock, which the computing needs between any two ops. So every request
takes some time from the batch that runs. Only real requests, from another process, show how much.
"""

import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from splitcore.engines import check_same_engine, engine_of
from splitcore.errors import InputError
from splitcore.profile import Batches, Profile
from splitcore.progress import Progress, silent
from splitplan.client.client import device_of
from splitplan.client.connection import Endpoint, Refused, Unavailable
from splitplan.client.session import Session, times
from splitplan.runtime import protocol
from splitplan.runtime.bundle import Bundle
from splitplan.runtime.candidates import shared_server_cuts
from splitplan.runtime.halves import Upload

if TYPE_CHECKING:
    from profiler.halves.splitter import Splitter

_FEWEST_ROUNDS = 2
_SAMPLING_S = 4.0  # for each tail
_LOAD_S, _MOST_AT_ONCE = 0.6, 256
_TIMEOUT_S = 60.0
_MOST_SPREAD = 0.25  # a tail so short that it is mostly waiting for the lock has more, which no deadline notices
_PAUSE = 2  # times the median. Longer ones count as this, so that one pause of the machine is not taken for the rule


def time_batches(
    splitter: "Splitter | Bundle",
    profile: Profile,
    server: str,
    token: str | None = None,
    progress: Progress = silent,
    *,
    certificate: str | Path | None = None,
    insecure: bool = False,
) -> None:
    """Fill in a profile's `batches`, at the cuts that a shared server may want.

    Args:
        splitter: Of the profile's model, or its `Bundle`.
        profile: From the server's machine. It is changed in place.
        server: As for `Client`. It should have nothing else to do. Its `--batch` is the largest size.
        token: As for `Client`.
        progress: Called along the way with the stage's name, the steps done and the steps in all.
        certificate: As for `Client`.
        insecure: As for `Client`.

    Raises:
        InputError: The server does not answer or has another engine than the profile, or the model keeps a cache.
    """
    endpoint = Endpoint(server, token, certificate, insecure)
    backend, cuts, uploads = device_of(splitter, None), shared_server_cuts(profile), {}
    for cut in cuts:
        # A bundle with a limit on leakage may lack the cut's own encoding.
        halves = backend.halves(cut.name, profile.encoding if profile.max_leakage is None else None)
        uploads[cut.name, str(halves.encoding)] = halves.head(*backend.example())
    with closing(Session(backend, endpoint, _TIMEOUT_S)) as session, needing_a_server(endpoint.name):
        session.greet()
        check_same_engine("the profile", engine_of(profile), session.engine)
        for cut, batches in zip(cuts, timed_tails(session, uploads, progress), strict=True):
            cut.batches = batches


@contextmanager
def needing_a_server(server: str) -> Iterator[None]:
    """For what cannot do without its server."""
    try:
        yield
    except Refused as failure:
        raise InputError(f"{server}: {failure}. It has too much else to do to be timed") from None
    except Unavailable as failure:
        raise InputError(f"{server}: {failure}. This needs a running `splitplan serve`") from None


def timed_tails(session: Session, uploads: Mapping[tuple[str, str], Upload], progress: Progress) -> list[Batches]:
    """For each cut and encoding. They take turns, so that a slow spell of the machine does not fall on one."""
    progress("Timing batches", 0, len(uploads))
    timers = [_TailTimer(session, *tail, upload) for tail, upload in uploads.items()]
    while unfinished := [timer for timer in timers if timer.share_done < 1]:
        progress("Timing batches", int(sum(min(timer.share_done, 1) for timer in timers)), len(timers))
        min(unfinished, key=lambda timer: timer.share_done).time_a_round()
    return [timer.result() for timer in timers]


class _TailTimer:
    def __init__(self, session: Session, cut: str, encoding: str, upload: Upload) -> None:
        self._session, self._tail, self._upload = session, (cut, encoding), upload
        first_ms = session.timed_pass(cut, encoding)  # also the warm-up
        self._sizes, self._timeout_s = list(first_ms), _TIMEOUT_S + 10 * max(first_ms.values()) / 1e3
        self._quiet_ms: list[list[float]] = []
        self._served: list[tuple[int, float]] = []  # under load, for each request: its batch's size and ms
        self._loaded_s = self._took_s = 0.0

    @property
    def share_done(self) -> float:
        return min(len(self._quiet_ms) / _FEWEST_ROUNDS, self._took_s / _SAMPLING_S)

    def time_a_round(self) -> None:
        began_s, limits = time.perf_counter(), self._session.limits
        self._quiet_ms.append(list(self._session.timed_pass(*self._tail).values()))
        # So that a whole batch waits while another runs.
        at_once = min(2 * self._sizes[-1] * limits["workers"], limits["queue"], _MOST_AT_ONCE)
        loaded_s = time.perf_counter()
        with ThreadPoolExecutor(at_once) as threads:
            list(threads.map(self._ask_until, [loaded_s + _LOAD_S] * at_once))
        self._loaded_s += time.perf_counter() - loaded_s
        self._took_s += time.perf_counter() - began_s

    def _ask_until(self, ends_s: float) -> None:
        with self._session.another() as session:
            while time.perf_counter() < ends_s:
                reply = session.answer(session.ask(*self._tail, self._upload, self._timeout_s).result())
                self._served.append((int(reply.headers[protocol.BATCH_HEADER]), times(reply).server_ms))

    def result(self) -> Batches:
        """Means, since they decide how many requests a server holds. Handling is what they leave unexplained."""
        quiet_ms = np.minimum(self._quiet_ms, _PAUSE * np.median(self._quiet_ms, axis=0)).mean(axis=0)
        sizes, took_ms = np.transpose(self._served)
        alone_ms = np.interp(sizes, self._sizes, quiet_ms)
        computing_ms = float(np.mean(alone_ms / sizes)) / self._session.limits["workers"]
        each_ms, slowed = 1e3 * self._loaded_s / len(sizes), np.log(took_ms / alone_ms)
        return Batches(
            sizes=self._sizes,
            time_ms=(quiet_ms * min(each_ms / computing_ms, 1)).tolist(),
            spread=min(float(np.abs(slowed - slowed.mean()).mean()), _MOST_SPREAD),
            handling_ms=max(each_ms - computing_ms, 0),
        )
