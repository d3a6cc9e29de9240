"""A server's answers on time on one thread, in turns with LitServe over onnxruntime and with the bare engine."""

import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from statistics import fmean, median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from urllib.request import urlopen

import safetensors.numpy
import torch

from benchmarks.common import AGAINST, REPEATS, SHARED, conclude, earlier_source, free_port, print_table, server
from benchmarks.running.load import Load, tail_url
from profiler.calls.example import tensors_in
from profiler.calls.silence import quietly
from profiler.inputs.images import images_at
from profiler.loading.subject import Subject
from splitplan.commands.options import ModelFlags, flag_of

_LOADS = 0.5, 0.9, 1.3, 4  # of the bare engine's rate
_RUN_S, _BARE_S = 2, 0.5  # short, so that the machine's drift falls on all alike
_WARM_UP_DEADLINES = 2
_OURS, _PEER, _EARLIER = "splitplan", "LitServe", f"splitplan at {AGAINST}"
_YOLO = SHARED / "yolo" / "net.py"


class _Case(NamedTuple):
    name: str
    model: str
    deadline_s: float
    batch: int = 1  # LitServe's, and the bare engine's. Only VGG16 gains by one
    flags: ModelFlags = ModelFlags()


_CASES = [
    _Case("`vgg16`", "vgg16", 0.2, 8),
    _Case("ResNet-18", "torchvision:resnet18", 0.3),
    _Case(
        "YOLOv5n",
        f"{_YOLO}:raw",
        0.3,
        flags=ModelFlags(input_shape=["3,384,512"], normalization="unit", returns=f"{_YOLO}:boxes", resize="pad"),
    ),
]


class _Whole(torch.nn.Module):
    def __init__(self, subject: Subject) -> None:
        super().__init__()
        assert subject.image
        self.model, self.image = subject.model, subject.image

    def forward(self, pixels: torch.Tensor) -> list[torch.Tensor]:
        return tensors_in(self.model(self.image.to_floats(pixels)))


def _export(subject: Subject, batch: int, path: str) -> None:
    """As a user would, with torch's own defaults."""
    pixels = torch.zeros(min(batch, 2), *subject.image_shape, dtype=torch.uint8)
    sizes = [{0: torch.export.Dim.DYNAMIC}] if batch > 1 else None
    with quietly():
        whole = _Whole(subject).eval()
        torch.onnx.export(whole, (pixels,), path, input_names=["pixels"], dynamic_shapes=sizes, verbose=False)


def _bare_hz(session: Any, load: Load, batch: int) -> float:
    pixels = safetensors.numpy.load(load.bodies[0])["0"].repeat(batch, 0)
    began_s, answers = time.perf_counter(), 0
    while (took_s := time.perf_counter() - began_s) < _BARE_S:
        session.run(None, {"pixels": pixels})
        answers += batch
    return answers / took_s


@contextmanager
def _litserve(model: str, batch: int, timeout_s: float) -> Iterator[tuple[str, int]]:
    """Yields its URL and its process group."""
    command = [sys.executable, "-m", "benchmarks.running.litserve_peer", model, *map(str, (port := free_port(), batch))]
    hidden: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "start_new_session": True}
    with subprocess.Popen([*command, str(timeout_s)], env=os.environ | {"OTEL_SDK_DISABLED": "true"}, **hidden) as peer:
        try:
            while peer.poll() is None:
                with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/health"):
                    break
                time.sleep(0.2)
            yield f"http://127.0.0.1:{port}/predict", peer.pid
        finally:
            os.killpg(peer.pid, signal.SIGKILL)  # with its workers


class _Figures(NamedTuple):
    bare_hz: float
    offered_hz: list[float]
    on_time_hz: dict[str, list[float]]  # by server, at each load
    lone_ms: dict[str, float]


def _in_turns(load: Load, urls: dict[str, str], peer_group: int, session: Any, batch: int) -> _Figures:
    def turns(repeat: int) -> Iterator[tuple[str, str]]:
        """LitServe is stopped outside its turn, since its batching loop polls even when it is idle."""
        for name, url in list(urls.items())[:: -1 if repeat % 2 else 1]:
            os.killpg(peer_group, signal.SIGCONT if name == _PEER else signal.SIGSTOP)
            yield name, url
        os.killpg(peer_group, signal.SIGSTOP)

    os.killpg(peer_group, signal.SIGSTOP)
    bare_hz, warm_up_s = [_bare_hz(session, load, batch)], _WARM_UP_DEADLINES * load.deadline_s
    offered_hz, shares, lone_ms = [round(x * bare_hz[0]) for x in _LOADS], defaultdict(list), defaultdict(list)
    for repeat in range(REPEATS):
        for name, url in turns(repeat):
            lone_ms[name].append(load.lone_ms(url))
        for rate_hz in offered_hz:
            for name, url in turns(repeat):
                shares[name, rate_hz].append(load.on_time_share(url, rate_hz, warm_up_s + _RUN_S, warm_up_s, repeat))
            bare_hz.append(_bare_hz(session, load, batch))
    on_time_hz = {name: [rate_hz * fmean(shares[name, rate_hz]) for rate_hz in offered_hz] for name in urls}
    return _Figures(median(bare_hz), [*offered_hz], on_time_hz, {name: median(x) for name, x in lone_ms.items()})


def _measured(case: _Case) -> tuple[_Figures, int]:
    """With the number of wrong answers."""
    from benchmarks.running.litserve_peer import one_thread

    subject = case.flags.load(case.model)
    load = Load(subject, case.deadline_s, images_at(SHARED / "photos" / "scenes") if case.flags.returns else None)
    given = {key: value[0] if isinstance(value, list) else value for key, value in vars(case.flags).items() if value}
    arguments = case.model, "--threads=1", *(f"{flag_of(key)}={value}" for key, value in given.items())
    with ExitStack() as stack:
        _export(subject, case.batch, exported := f"{stack.enter_context(TemporaryDirectory())}/model.onnx")
        session, urls = one_thread(exported), {_OURS: tail_url(stack.enter_context(server(*arguments)))}
        # The best that LitServe offers against an overload: it drops what has waited too long to be on time.
        timeout_s = case.deadline_s - 1.5 * case.batch / _bare_hz(session, load, case.batch)
        urls[_PEER], peer_group = stack.enter_context(_litserve(exported, case.batch, timeout_s))
        if case.model == "vgg16" and (earlier := stack.enter_context(earlier_source())):
            urls[_EARLIER] = tail_url(stack.enter_context(server(*arguments, folder=earlier)))
        return _in_turns(load, urls, peer_group, session, case.batch), load.wrong_answers()


def main() -> None:
    if not find_spec("litserve"):
        sys.exit('This needs the bench extra: pip install ".[bench]"')
    torch.set_num_threads(1)
    rows, targets = [], dict[str, bool]()
    for case in (case for case in _CASES if not case.flags.returns or _YOLO.exists()):
        (bare_hz, offered_hz, on_time_hz, lone_ms), wrong = _measured(case)
        rows.append([case.name, f"Offered; the bare engine does {bare_hz:.1f}", *map(str, offered_hz), ""])
        rows += [["", name, *(f"{x:.1f}" for x in found), f"{lone_ms[name]:.1f}"] for name, found in on_time_hz.items()]
        ours, peers = on_time_hz[_OURS], on_time_hz[_PEER]
        own = {
            "no answer is wrong": not wrong,
            "as many on time as LitServe at every load": all(x >= y for x, y in zip(ours, peers, strict=True)),
            "85% of the bare engine": max(ours) >= 0.85 * bare_hz,
            "90% of its peak at four times the load": ours[-1] >= 0.9 * max(ours),
        }
        if _EARLIER in on_time_hz:
            gain, latency = max(ours) / max(on_time_hz[_EARLIER]), lone_ms[_OURS] / lone_ms[_EARLIER]
            print(f"Against {AGAINST}: {gain:.2f} times the answers on time, and {latency:.2f} of the latency.\n")
        targets |= {f"{case.name}: {target}": holds for target, holds in own.items()}
    print_table(["Model", "Answers on time a second", *(f"At {x:g}" for x in _LOADS), "Lone ms"], rows, 2)
    conclude(targets)


if __name__ == "__main__":
    main()
