"""Batches, workers, health, metrics and shutdown."""

import asyncio
import http.client
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import torch
from prometheus_client.parser import text_string_to_metric_families
from torch import nn

import profiler
from splitplan.runtime import protocol as routes
from splitplan.runtime import serialization
from splitplan.server.workers import Workers
from tests.profiler.nets import Net
from tests.servers import served_tail, serving, wait_until

MODEL = f"{__file__}:tagger"


def tagger():
    torch.manual_seed(0)
    layers = {"embed": nn.Embedding(9, 4), "norm": nn.BatchNorm1d(3), "out": nn.Linear(12, 2)}
    layers["norm"].running_mean.normal_()
    # The mean is over the batch too, and the view has the batch built in: a plain batch would go wrong.
    model = Net(lambda net, x: net.out(((y := net.norm(net.embed(x))) - y.mean()).view(1, 12)), **layers)
    return model.eval(), torch.tensor([[1, 2, 3]])


def tokens(first):
    return torch.tensor([[first, 0, 5]])


def assert_answers(body, model, given):
    torch.testing.assert_close(serialization.unpack(body)[0], model(given))


@torch.no_grad()
def test_a_batch_gives_each_its_own_answer_and_a_bad_request_fails_alone(monkeypatch):
    model, example = tagger()
    splitter = profiler.Splitter(model, example)
    served = served_tail(splitter)
    bodies = [serialization.pack([tokens(first)]) for first in range(4)]
    for bad, cause in [(serialization.pack([tokens(99)]), "the tail failed"), (b"junk", "not whole safetensors")]:
        found = served.answers([bodies[0], bad, *bodies[1:]])
        assert cause in str(found.pop(1))
        for first, body in enumerate(found):
            assert_answers(body, model, tokens(first))
    monkeypatch.setattr(served.tail._batched, "_one", None)  # so only a batch can answer
    for first, body in enumerate(served.answers(bodies)):
        assert_answers(body, model, tokens(first))


@torch.no_grad()
def test_a_tail_that_cannot_be_batched_takes_turns():
    model = Net(lambda net, x: x[x > 0].sum()[None])
    splitter = profiler.Splitter(model, torch.tensor([[1.0, -1, 2]]))
    served, inputs = served_tail(splitter), torch.randn(3, 1, 3)
    for given, body in zip(inputs, served.answers([serialization.pack([each]) for each in inputs]), strict=True):
        assert_answers(body, model, given)
    assert not served.batches


def test_jobs_of_a_kind_that_wait_together_run_together():
    gate, batches = threading.Event(), []

    def work(items):
        gate.wait(60)
        batches.append(list(items))
        return [ValueError(item) if item == "a2" else item for item in items]

    async def main():
        workers = Workers(1, 3, lambda: None)
        names = ["a0", "a1", "b0", "a2", "-0", "-1", "a3", "a4", "b1"]
        jobs = [asyncio.create_task(workers.run(work, name, name[0].strip("-") or None)) for name in names]
        await asyncio.sleep(0)
        jobs[5].cancel()
        gate.set()
        return await asyncio.gather(*jobs, return_exceptions=True)

    done = asyncio.run(main())
    assert batches == [["a0"], ["a1", "a2", "a3"], ["b0", "b1"], ["-0"], ["a4"]]
    assert (done[1].result, done[1].batch, type(done[3])) == ("a1", 3, ValueError)


def test_workers_run_side_by_side_but_not_beside_an_exclusive_job():
    meeting, running, seen = threading.Barrier(2), [], []

    def work(items):
        running.append(items[0])
        if items[0] != "alone":
            meeting.wait(60)
        seen.append(len(running))
        if items[0] != "alone":
            meeting.wait(60)
        running.remove(items[0])
        return items

    async def main():
        workers = Workers(2, 1, lambda: None)
        await asyncio.gather(*(workers.run(work, x, exclusive=x == "alone") for x in ("a", "b", "alone", "c", "d")))

    asyncio.run(main())
    assert seen == [2, 2, 1, 2, 2]


class Caller:
    def __init__(self, address, token="secret"):
        self.address, self.headers = address, {"Authorization": f"Bearer {token}"}

    def get(self, path):
        with closing(http.client.HTTPConnection(self.address, timeout=60)) as connection:
            connection.request("GET", path, headers=self.headers)
            return (response := connection.getresponse()).status, response.read().decode()

    def begin(self, body, fingerprint, sent_bytes=None):
        connection = http.client.HTTPConnection(self.address, timeout=60)
        headers = self.headers | {routes.FINGERPRINT_HEADER: fingerprint, "Content-Length": str(len(body))}
        connection.request("POST", f"{routes.TAIL_PATH}?cut=input", body[:sent_bytes], headers)
        return connection

    def metrics(self):
        families = text_string_to_metric_families(self.get(routes.METRICS_PATH)[1])
        return {(x.name, *x.labels.values()): x.value for family in families for x in family.samples}


def reply(connection):
    with closing(connection):
        return (response := connection.getresponse()).status, response.read()


@torch.no_grad()
def test_a_server_batches_counts_and_finishes_what_it_accepted(tmp_path):
    model, example = tagger()
    fingerprint, asleep = serialization.fingerprint(profiler.Splitter(model, example)), tmp_path / "asleep"
    bodies = [serialization.pack([tokens(first)]) for first in (0, 1, 2, 3, 99)]
    with serving(MODEL, "--token", "secret", asleep=asleep) as server, ThreadPoolExecutor(5) as pool:
        caller, stranger = Caller(server.address), Caller(server.address, "wrong")
        assert (stranger.get(routes.HEALTH_PATH), stranger.get(routes.METRICS_PATH)[0]) == ((200, "ok"), 401)

        def held_up():
            asleep.with_suffix(".noticed").unlink(missing_ok=True)
            asleep.touch()
            connections = [caller.begin(bodies[0], fingerprint)]
            wait_until(asleep.with_suffix(".noticed").exists)
            connections += [caller.begin(body, fingerprint) for body in bodies[1:]]
            wait_until(lambda: caller.metrics()["splitplan_accepted",] == 5)
            return connections

        def check(connections):
            *good, bad = pool.map(reply, connections)
            assert [status for status, _ in (*good, bad)] == [200, 200, 200, 200, 400]
            for first, (_, body) in enumerate(good):
                assert_answers(body, model, tokens(first))

        connections = held_up()
        wait_until(lambda: caller.metrics()["splitplan_received_bytes_total",] == sum(map(len, bodies)))
        asleep.unlink()
        check(connections)
        counted = caller.metrics()
        assert [counted["splitplan_requests_total", status] for status in ("200", "400")] == [4, 1]
        assert counted["splitplan_batch_size_sum",] == 1 + 3 * 4

        connections = held_up()
        halfway = caller.begin(bodies[1], fingerprint, sent_bytes=20)
        wait_until(lambda: caller.metrics()["splitplan_accepted",] == 6)
        server.terminate()
        with pytest.raises(ConnectionError):
            wait_until(lambda: not caller.get(routes.HEALTH_PATH))
        halfway.send(bodies[1][20:])
        asleep.unlink()
        check(connections)
        assert_answers(reply(halfway)[1], model, tokens(1))
        server.join(60)
        assert server.exitcode == 0


@torch.no_grad()
def test_batched_attention_leaves_the_log_alone(capfd):
    model, inputs = Net(lambda net, x: nn.functional.scaled_dot_product_attention(x, x, x)), torch.randn(3, 1, 2, 4, 8)
    splitter = profiler.Splitter(model, inputs[0])
    served = served_tail(splitter)
    for given, body in zip(inputs, served.answers([serialization.pack([each]) for each in inputs]), strict=True):
        assert_answers(body, model, given)
    assert served.batches
    assert not capfd.readouterr().err
