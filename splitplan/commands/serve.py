import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from splitcore.errors import InputError
from splitcore.scheduler import BATCH, QUEUE
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.local_server import check_can_serve
from splitplan.commands.options import ModelFlags, Topic
from splitplan.commands.run import load_plan
from splitplan.runtime.openmp import settle_threads

if TYPE_CHECKING:
    from optimizer.fleets.schema import SharedServer
    from profiler.halves.splitter import Splitter
    from splitplan.runtime.bundle import Bundle


@dataclass(frozen=True)
class ServerLimitFlags:
    queue: Annotated[int, Topic.LIMITS.option("N", "Requests admitted at once; more are refused.", min=1)] = QUEUE
    batch: Annotated[int, Topic.LIMITS.option("N", "The largest batch of requests at one cut.", min=1)] = BATCH
    workers: Annotated[
        int, Topic.LIMITS.option("N", "Batches computed at once; they share --threads.", min=1, max=1024)
    ] = 1
    cached_tails: Annotated[int, Topic.LIMITS.option("N", "How many tails are kept ready.", min=1)] = 32
    cache_mb: Annotated[
        float,
        Topic.LIMITS.option("MB", "For all key-value caches and video decoders; the idlest are evicted.", min=0.001),
    ] = 2000


def serve(
    model: options.ModelOrBundle,
    *,
    host: Annotated[
        str, Topic.SERVER.option("ADDRESS", "Where to listen. Anything but loopback needs a token, and uses TLS.")
    ] = "127.0.0.1",
    port: Annotated[int, Topic.SERVER.option("N", "0 takes a free one.", min=0, max=65535)] = 8750,
    token: options.Token = None,
    old_token: Annotated[
        str | None,
        Topic.SERVER.option("SECRET", "A second valid one, while devices move on.", envvar="SPLITPLAN_OLD_TOKEN"),
    ] = None,
    certificate: Annotated[
        Path | None, Topic.SERVER.option("FILE", "For TLS. Default: a self-signed one that the server makes and keeps.")
    ] = None,
    key: Annotated[Path | None, Topic.SERVER.option("FILE", "That certificate's private key.")] = None,
    insecure: options.Insecure = False,
    drain_s: Annotated[
        float,
        Topic.SERVER.option("S", "After SIGTERM, go on accepting this long while /healthz fails.", min=0, max=3600),
    ] = 0,
    plan: Annotated[
        Path | None, Topic.FLEET.option("FILE", "Take the engine of this fleet's plan, and start with its tails ready.")
    ] = None,
    limits: ServerLimitFlags,
    flags: ModelFlags,
    bottleneck: options.Bottlenecks = None,
    data: options.Photos = None,
    engine: options.Engine = None,
    device: Annotated[str, Topic.EXECUTION.option("NAME", "Where to compute: cpu, or with torch cuda or mps.")] = "cpu",
    threads: options.Threads = None,
    other_sizes: Annotated[
        bool, Topic.EXECUTION.switch("--other-sizes", "Trace for other input lengths at the start, not on first use.")
    ] = False,
) -> None:
    """Serve a model's tail, for any cut. It batches dynamically, and sheds what cannot meet its deadline.

    Given a bundle's folder, it serves that bundle's cuts, and needs no torch.
    """
    check_can_serve("serving")

    from splitcore.engines import TORCH, asked_engine, check_same_engine, has_onnx_extra
    from splitplan.runtime.protocol import valid_tokens
    from splitplan.server import certificates, listener

    planned = _planned_server(plan) if plan else None
    engine = engine or (planned.engine if planned else None)
    # onnxruntime's threads would all inherit the one core to which OpenMP binds the first.
    is_torch = asked_engine(engine) == TORCH or not has_onnx_extra()
    settle_threads(on_every_core=threads is None and limits.workers == 1 and is_torch)

    def ready(bound_port: int) -> None:
        if identity and not certificate:
            terminal.note(f"Copy {identity.certificate} to each device, and pass it there as --certificate.")
        address = f"{'https://' if identity else ''}{host}:{bound_port}"
        terminal.show(f"Serving {name} (weights: {weights}) with {running.name} on {address}")

    with listener.listen(host, port, token) as bound:  # fail now, not after the model has been traced
        identity = certificates.identity_for(bound.on_loopback, certificate, key, insecure)
    valid_tokens(token, old_token)
    check_same_engine(str(plan), planned.engine if planned else None, engine)
    with _opened(model, flags, bottleneck, data, threads) as (source, name, weights), _logging_to_stderr():
        running = listener.engine_for(source, engine, device, limits.workers)
        keys: dict[str, Any] = {"token": token, "old_token": old_token, "certificate": certificate, "key": key}
        keys |= {"insecure": insecure, "drain_s": drain_s, "other_sizes": other_sizes, **vars(limits)}
        tails = [(tail.cut, tail.encoding) for tail in planned.tails] if planned else []
        listener.serve(running, name, host=host, port=port, ready=ready, tails=tails, **keys)


def _planned_server(path: Path) -> "SharedServer":
    from optimizer.fleets.schema import FleetPlan

    if not isinstance(plan := load_plan(path), FleetPlan):
        raise InputError(f"{path} is a network's plan; `serve` takes one from `advise --devices`")
    return plan.fleet.server


@contextmanager
def _opened(
    model: str, flags: ModelFlags, bottlenecks: list[Path] | None, photos: str | None, threads: int | None
) -> "Iterator[tuple[Splitter | Bundle, str, str | None]]":
    """What is served, its name, and where its weights came from. A bundle loads no torch."""
    from splitplan.runtime.bundle import Bundle, is_bundle

    if is_bundle(model):
        options.refuse(options.NOT_FOR_A_BUNDLE, flags, bottleneck=bottlenecks, data=photos)
        yield (bundle := Bundle(model, threads)), bundle.name, bundle.weights
        return
    from profiler.measurement.timing import using_threads
    from splitplan.commands.model_inputs import load_bottlenecks

    # If this thread had a team too, OpenMP would count more threads than cores, and slow the workers' down.
    with using_threads(1):
        subject = flags.load(model, photos)
        splitter = subject.splitter(bottlenecks=load_bottlenecks(bottlenecks))
    with using_threads(threads):
        yield splitter, subject.name, subject.weights


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    from splitplan.server.log import logger

    (handler := logging.StreamHandler()).setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
