"""Two servers of a bundle behind nginx, while devices stream: one is killed, started again, and the other stopped."""

import os
import signal
import ssl
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import urlopen

import numpy as np
import torch

import profiler
from benchmarks.common import conclude, free_port, server_process
from benchmarks.running.nginx import NGINX, nginx
from profiler.inputs.images import synthetic_images
from splitplan.client.fallback import NO_FAILURES
from splitplan.runtime import Answer, Bundle, Client, Frame, protocol, write_bundle
from splitplan.server.certificates import own_certificate

_DEVICES, _FRAME_RATE_HZ, _DEADLINE_MS, _PHASE_S, _INPUTS = 8, 8, 500, 4, 16
_ON_ITS_WAY_S = 0.02  # from a frame's start until a server has it


def _stream(client: Client, inputs: list[np.ndarray], stopped: threading.Event) -> list[tuple[float, Answer]]:
    """Each frame's time, and its answer."""
    times_s, gaps = list[float](), np.random.default_rng()

    def frames() -> Iterator[Frame]:
        while not stopped.wait(gaps.exponential(1 / _FRAME_RATE_HZ)):
            times_s.append(time.perf_counter())
            yield Frame((inputs[(len(times_s) - 1) % _INPUTS],))

    answers = list(client.stream(frames()))
    return list(zip(times_s, answers, strict=True))


def _answered(address: str, certificate: Path) -> float:
    (context := ssl.create_default_context(cafile=certificate)).check_hostname = False
    with urlopen(address + protocol.METRICS_PATH, context=context) as page:
        return sum(float(x.split()[-1]) for x in page if x.startswith(b'splitplan_requests_total{status="200"}'))


@torch.no_grad()
def main() -> None:
    if not NGINX:
        sys.exit("This needs nginx.")
    torch.set_num_threads(1)
    subject, stopped = profiler.load_model("vgg16"), threading.Event()
    examples = [subject.with_image(synthetic_images(subject.image_shape, _INPUTS), x) for x in range(_INPUTS)]
    inputs, wanted = [x.tensors[0].numpy() for x in examples], [x.run(subject.model.eval()).numpy() for x in examples]
    with ExitStack() as stack, ThreadPoolExecutor(_DEVICES) as threads:
        stack.callback(stopped.set)
        os.environ["XDG_STATE_HOME"] = folder = stack.enter_context(TemporaryDirectory())
        write_bundle(subject.splitter(), f"{folder}/bundle")
        (certificate, key), ports, bundle = own_certificate(), [free_port(), free_port()], Bundle(f"{folder}/bundle", 1)

        def start(port: int) -> tuple[str, int]:
            flags = f"--port={port}", "--threads=1", f"--certificate={certificate}", f"--key={key}"
            return stack.enter_context(server_process(f"{folder}/bundle", *flags))

        (_, first), (_, second) = map(start, ports)
        address = stack.enter_context(nginx(Path(folder), ports, certificate, key))
        clients = [
            stack.enter_context(Client(bundle, "input", address, certificate=certificate, deadline_ms=_DEADLINE_MS))
            for _ in range(_DEVICES)
        ]
        streams = [threads.submit(_stream, client, inputs, stopped) for client in clients]
        try:
            time.sleep(_PHASE_S)
            os.kill(first, signal.SIGKILL)
            killed_s = time.perf_counter()
            time.sleep(_PHASE_S)
            returned, _ = start(ports[0])
            time.sleep(_PHASE_S)
            back = _answered(returned, certificate)
            os.kill(second, signal.SIGTERM)
            time.sleep(_PHASE_S)
        finally:
            stopped.set()
        found = [stream.result() for stream in streams]
    wrong = sum(
        not np.allclose(answer.output, wanted[number % _INPUTS], rtol=1e-4, atol=1e-5)
        for own in found
        for number, (_, answer) in enumerate(own)
    )
    lost_s = [at_s for own in found for at_s, answer in own if answer.fallback not in (None, *NO_FAILURES)]
    shed = sum(answer.fallback in NO_FAILURES for own in found for _, answer in own)
    held = sum(killed_s - _DEADLINE_MS / 1e3 < at_s < killed_s + _ON_ITS_WAY_S for at_s in lost_s)
    print(f"Of {sum(map(len, found)):,} frames, {len(lost_s)} were lost; the killed server held {held} of those.")
    print(f"It answered {back:.0f} in the {_PHASE_S} s after its return. {shed} were shed or slow.\n")
    conclude(
        {"only what it held is lost": len(lost_s) == held, "no answer is wrong": not wrong, "they return": back > 0}
    )


if __name__ == "__main__":
    main()
