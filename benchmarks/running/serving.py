"""A server's answers a second, against those of the last commit that computed one request at a time."""

import http.client
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from statistics import median

import torch

import profiler
from benchmarks.common import EARLIER, REPEATS, conclude, earlier_source, print_table, server, spread
from profiler.inputs.images import synthetic_images
from splitplan.runtime.with_torch import protocol

_CLIENTS, _LOAD_S, _LONE_S = 16, 5, 2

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
            torch.testing.assert_close(protocol.unpack(body)[0], wanted, rtol=1e-4, atol=1e-4)
    return sum(map(len, answered)) / took_s


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    subject, images = profiler.load_model("vgg16"), synthetic_images((3, 32, 32), _CLIENTS)
    splitter, examples = subject.splitter(), [subject.with_image(images, index) for index in range(_CLIENTS)]
    head, fingerprint = splitter.split("input")[0], protocol.fingerprint(splitter)
    cases = [(protocol.pack(each.run(head)), each.run(subject.model.eval())) for each in examples]
    with earlier_source() as folder:
        torch.save(subject.model.state_dict(), weights := f"{folder}/weights.pt")
        with (
            server("vgg16", "--weights", weights, folder=folder) as earlier,
            server("vgg16", "--weights", weights) as ours,
        ):
            rates: dict[tuple[str, int], list[float]] = {
                (x, count): [] for count in (1, _CLIENTS) for x in (earlier, ours)
            }
            for repeat in range(1 + REPEATS):  # the first is a warm-up
                for (address, count), found in rates.items():
                    seconds = 0.5 if not repeat else _LONE_S if count == 1 else _LOAD_S
                    found += [_answers_a_second(address, fingerprint, seconds, cases[:count])] * bool(repeat)
            command = [sys.executable, "-m", "splitplan", "run", "vgg16", "--weights", weights, "--server", ours]
            older = subprocess.run([*command, "--cut", "features.23"], cwd=folder, capture_output=True, text=True)
    ratios = {n: [new / old for old, new in zip(rates[earlier, n], rates[ours, n], strict=True)] for n in (1, _CLIENTS)}
    rows = [[f"{n}", *(spread(rates[x, n], ".0f") for x in (earlier, ours)), spread(ratios[n], ".2f")] for n in ratios]
    print_table(["Clients", f"{EARLIER}, answers/s", "Today, answers/s", "Ratio"], rows, 0)
    conclude(
        {
            "twice the answers a second": median(ratios[_CLIENTS]) >= 2,
            "a lone client is no slower": median(ratios[1]) >= 1,
            f"a client of {EARLIER} is served": not older.returncode and "finished on the device" not in older.stderr,
        }
    )


if __name__ == "__main__":
    main()
