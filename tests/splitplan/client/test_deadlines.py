"""Deadlines, refusals and streams, against a real server that can be made to sleep."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import count

import numpy as np
import pytest
import torch

import profiler
from splitcore.errors import InputError
from splitplan.client.fallback import OVERDUE, REFUSED, STALE
from splitplan.client.pipeline import Gate, as_frame, overlapped
from splitplan.runtime import Client, Frame, serialization
from splitplan.runtime import protocol as routes
from tests.servers import serving, wait_until
from tests.splitplan.server.test_batching import MODEL, Caller, reply, tagger, tokens


@cache
def splitter():
    return profiler.Splitter(*tagger())


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    asleep = tmp_path_factory.mktemp("server") / "asleep"
    with serving(MODEL, "--queue", "6", asleep=asleep) as process:
        process.asleep, process.metrics = asleep, Caller(process.address).metrics
        yield process


def begin(server, **headers):
    caller = Caller(server.address)
    caller.headers |= {getattr(routes, f"{name.upper()}_HEADER"): value for name, value in headers.items()}
    return caller.begin(serialization.pack([tokens(1)]), serialization.fingerprint(splitter()))


def accepted(server, requests):
    wait_until(lambda: server.metrics()["splitplan_accepted",] == requests)


@contextmanager
def stalled(server):
    """On one request, which has no deadline."""
    assert reply(begin(server))[0] == 200
    server.asleep.with_suffix(".noticed").unlink(missing_ok=True)
    server.asleep.touch()
    first = begin(server, device="first")
    wait_until(server.asleep.with_suffix(".noticed").exists)
    try:
        yield
    finally:
        server.asleep.unlink(missing_ok=True)
        assert reply(first)[0] == 200
        accepted(server, 0)


@torch.no_grad()
def assert_right(answers):
    for first, answer in enumerate(answers):
        torch.testing.assert_close(answer.output, tagger()[0](tokens(first)))


def test_the_server_refuses_at_once_or_while_it_waits_and_counts_that(server):
    before = server.metrics()["splitplan_shed_total", "deadline"]
    assert [reply(begin(server, deadline=text))[0] for text in ("1e5", "-3", "soon", "nan")] == [200, 503, 400, 400]
    with stalled(server):
        patient, hurried = begin(server, deadline="1e6"), begin(server, deadline="300")
        assert hurried.getresponse().headers[routes.SHED_HEADER] == "deadline"
        hurried.close()
    assert reply(patient)[0] == 200
    assert server.metrics()["splitplan_shed_total", "deadline"] == before + 2


def test_in_a_full_queue_whoever_holds_most_gives_up_a_place(server):
    with stalled(server):
        greedy = []
        for held in range(2, 7):
            received = server.metrics()["splitplan_received_bytes_total",]
            greedy.append(begin(server, device="greedy"))
            wait_until(lambda before=received: server.metrics()["splitplan_received_bytes_total",] > before)
            accepted(server, held)
        assert reply(begin(server, device="greedy")) == (503, b"the queue is full")
        polite = begin(server, device="polite")
        assert reply(greedy.pop())[0] == 503
    assert [reply(each)[0] for each in (*greedy, polite)] == [200] * 5


@pytest.mark.parametrize("when_refused", ["finish", "drop"])
def test_a_refusal_is_no_outage(server, when_refused):
    with Client(
        splitter(), "norm", server.address, deadline_ms=30_000, when_refused=when_refused, timeout_s=99
    ) as client:
        client._session.rtt_ms = 1e6  # so the server is told that no time is left
        answer = client.infer(tokens(0))
        assert (answer.fallback, answer.dropped) == (REFUSED, when_refused == "drop")
        assert (answer.output is None) == answer.dropped
        assert_right([answer] * (not answer.dropped))
        client._session.rtt_ms = 0
        assert client.infer(tokens(0)).fallback is None


@pytest.mark.parametrize("when_refused", ["finish", "drop"])
def test_a_silent_server_is_waited_for_until_the_deadline(server, when_refused):
    with Client(splitter(), "norm", server.address, deadline_ms=100, when_refused=when_refused, timeout_s=99) as client:
        client._session.rtt_ms = -1e6  # so that it never refuses
        with stalled(server):
            answer = client.infer(tokens(0))
        assert (answer.fallback, answer.dropped) == (OVERDUE, when_refused == "drop")
        assert answer.latency_ms >= 100
        assert not client._fallback.in_outage


def test_a_stream_overlaps_up_to_its_backlog_and_keeps_its_order(server):
    taken = []

    def frames():
        for first in range(9):
            taken.append(first)
            yield [tokens(first), (tokens(first),), Frame((tokens(first),))][first % 3]

    with Client(splitter(), "norm", server.address, timeout_s=99) as client, ThreadPoolExecutor(1) as thread:
        with stalled(server):
            answers = thread.submit(list, client.stream(frames(), backlog=3))
            accepted(server, 1 + 3)
            assert taken == [0, 1, 2]
        assert [answer.fallback for answer in answers.result()] == [None] * 9
        assert_right(answers.result())


def test_a_streams_uploads_share_the_paced_link_and_a_stale_frame_is_skipped(server):
    keys = {"uplink_mbps": 0.02, "deadline_ms": 30_000, "when_refused": "drop", "timeout_s": 99}
    with Client(splitter(), "norm", server.address, **keys) as client:
        now_s = time.perf_counter()
        *answers, stale = client.stream(
            [*(Frame((tokens(x),), taken_s=now_s) for x in range(4)), Frame((0,), taken_s=now_s - 99)]
        )
    assert max(answer.latency_ms for answer in answers) >= 4 * 8e-3 * answers[0].sent_bytes / 0.02 * 2  # with headers
    assert (stale.dropped, stale.fallback) == (True, STALE)
    assert_right(answers)


def test_a_stream_finishes_alone_with_no_server():
    with serving(MODEL) as gone:
        client = Client(splitter(), "norm", gone.address)
    with client:
        answers = list(client.stream(map(tokens, range(5))))
    assert all(gone.address in answer.fallback for answer in answers)
    assert_right(answers)


def test_a_buffer_may_be_filled_again_and_a_closed_client_takes_no_more(server):
    buffer, taken = tokens(0), []
    assert (
        as_frame({"x": [buffer]}).kwargs["x"][0].data_ptr() != buffer.data_ptr() != as_frame(buffer).args[0].data_ptr()
    )
    assert not np.shares_memory(as_frame(array := np.ones(3)).args[0], array)

    def camera():
        for first in count():
            taken.append(first)
            yield buffer.copy_(tokens(first % 9))

    with Client(splitter(), "input", server.address, deadline_ms=200, timeout_s=99) as client, stalled(server):
        stream = client.stream(camera())
        assert_right([next(stream) for _ in range(6)])
        with pytest.raises(InputError, match="perf_counter"):
            list(client.stream([Frame((buffer,), taken_s=time.time())]))
    list(stream)
    assert len(taken) <= 6 + 4 + 1


def test_a_wait_in_the_queue_is_no_round_trip(server):
    with ThreadPoolExecutor(1) as thread, pytest.MonkeyPatch.context() as patch:
        patch.setattr("splitplan.client.session._PINGS", 1)
        with stalled(server):
            joining = thread.submit(Client, splitter(), "norm", server.address, timeout_s=99)
            accepted(server, 2)
            time.sleep(0.6)
        with joining.result() as client:
            assert client.rtt_ms < 600


def test_silence_for_the_whole_time_out_is_an_outage(server):
    with Client(splitter(), "norm", server.address, deadline_ms=100, timeout_s=1) as client:
        client._session.rtt_ms = -1e6
        with stalled(server):
            reasons = [client.infer(tokens(0)).fallback for _ in range(12)]
    assert reasons[0] == OVERDUE
    assert "no answer within" in reasons[-1]


def test_answers_wait_for_no_frame_and_errors_come_in_their_turn():
    answered = threading.Event()

    def camera():
        yield 1
        assert answered.wait(60)
        yield 2
        raise OSError("unplugged")

    stream = overlapped(camera(), lambda frame: lambda: frame.args[0], 4, Gate())
    assert next(stream) == 1
    answered.set()
    assert next(stream) == 2
    with pytest.raises(OSError, match="unplugged"):
        next(stream)


def test_a_stream_that_is_left_takes_no_more_frames():
    numbers, before = count(), set(threading.enumerate())
    stream = overlapped(numbers, lambda frame: lambda: frame.args[0], 2, Gate())
    assert next(stream) == 0
    stream.close()
    wait_until(lambda: set(threading.enumerate()) <= before)
    assert next(numbers) <= 3


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"deadline_ms": 0}, "the deadline"),
        ({"when_refused": "drop"}, "--deadline-ms"),
        ({"when_refused": "x"}, "finish"),
    ],
)
def test_bad_terms_are_refused(server, keys, cause):
    with pytest.raises(InputError, match=cause):
        Client(splitter(), "norm", server.address, **keys)
