"""A server's answers a second, taking turns with one that does not batch, and with no server at all."""

import http.client
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from statistics import median
from tempfile import TemporaryDirectory

import torch

import profiler
from benchmarks.common import AGAINST, REPEATS, SPLITPLAN, conclude, earlier_source, print_table, server, spread
from profiler.inputs.images import synthetic_images
from profiler.measurement.timing import using_threads
from splitplan.runtime import protocol, serialization

_CLIENTS, _LOAD_S, _LONE_S = 16, 5, 2
_OURS, _UNBATCHED = "`splitplan serve`", "`splitplan serve --batch 1`"

Case = tuple[bytes, torch.Tensor]  # a request's body, and the whole model's answer


def _client(address: str, fingerprint: str, seconds: float, case: Case) -> list[bytes]:
    """It only sends and receives, so that the cores are the server's."""
    bodies, ends_s = [], time.perf_counter() + seconds
    with closing(http.client.HTTPConnection(address, timeout=60)) as connection:
        while time.perf_counter() < ends_s:
            headers = {protocol.FINGERPRINT_HEADER: fingerprint}
            connection.request("POST", f"{protocol.TAIL_PATH}?cut=input", case[0], headers)
            bodies.append((response := connection.getresponse()).read())
            assert response.status == 200, bodies[-1]
    return bodies


def _answers_a_second(address: str, fingerprint: str, seconds: float, cases: list[Case]) -> float:
    """Raises if an answer is wrong or lost."""
    began_s = time.perf_counter()
    with ThreadPoolExecutor(len(cases)) as pool:
        answered = list(pool.map(partial(_client, address, fingerprint, seconds), cases))
    took_s = time.perf_counter() - began_s
    for (_, wanted), bodies in zip(cases, answered, strict=True):
        for body in set(bodies):
            torch.testing.assert_close(serialization.unpack(body)[0], wanted, rtol=1e-4, atol=1e-4)
    return sum(map(len, answered)) / took_s


def _in_this_process(model: torch.nn.Module, batch: torch.Tensor, threads: int) -> float:
    """Answers a second, when all the clients' inputs are at hand as one batch."""
    with using_threads(threads):
        began_s, answers = time.perf_counter(), 0
        while (took_s := time.perf_counter() - began_s) < _LONE_S:
            answers += len(model(batch))
    return answers / took_s


@torch.no_grad()
def main() -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    subject, images = profiler.load_model("vgg16"), synthetic_images((3, 32, 32), _CLIENTS)
    splitter, examples = subject.splitter(), [subject.with_image(images, index) for index in range(_CLIENTS)]
    head, fingerprint = splitter.split("input")[0], serialization.fingerprint(splitter)
    cases = [(serialization.pack(each.run(head)), each.run(subject.model.eval())) for each in examples]
    with ExitStack() as stack:
        torch.save(subject.model.state_dict(), weights := f"{stack.enter_context(TemporaryDirectory())}/weights.pt")
        model = "vgg16", "--weights", weights
        servers = {_OURS: server(*model), _UNBATCHED: server(*model, "--batch", "1")}
        if earlier := stack.enter_context(earlier_source()):
            servers[f"{_OURS} at {AGAINST}"] = server(*model, folder=earlier)
        addresses = {name: stack.enter_context(each) for name, each in servers.items()}
        rates: dict[tuple[str, int], list[float]] = {(name, n): [] for n in (1, _CLIENTS) for name in addresses}
        plain: dict[int, list[float]] = {1: [], _CLIENTS: []}
        for repeat in range(1 + REPEATS):  # the first is a warm-up
            for (name, count), found in rates.items():
                seconds = 0.5 if not repeat else _LONE_S if count == 1 else _LOAD_S
                found += [_answers_a_second(addresses[name], fingerprint, seconds, cases[:count])] * bool(repeat)
            for count, found in plain.items():
                batch = torch.cat([each.tensors[0] for each in examples[:count]])
                found += [_in_this_process(subject.model, batch, threads)] * bool(repeat)
        targets = {}
        if earlier:
            command = [*SPLITPLAN, "run", *model, "--server", addresses[_OURS], "--cut", "features.23"]
            older = subprocess.run(command, cwd=earlier, capture_output=True, text=True)
            targets[f"a client of {AGAINST} is served"] = not (older.returncode or "finished on the" in older.stderr)
    rows = [[name, *(spread(rates[name, n], ".0f") for n in plain)] for name in addresses]
    rows.append(["PyTorch alone, with no network", *(spread(found, ".0f") for found in plain.values())])
    print_table(["Answers a second", "1 client", f"{_CLIENTS} clients"], rows)
    gain = {n: median(rates[_OURS, n]) / median(rates[_UNBATCHED, n]) for n in plain}
    targets |= {
        "1.8 times the answers with batches": gain[_CLIENTS] >= 1.8,
        "a lone client keeps its pace": gain[1] >= 0.67,
    }
    conclude(targets)


if __name__ == "__main__":
    main()
