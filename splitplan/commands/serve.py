from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from splitcore.scheduler import BATCH, QUEUE
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.local_server import check_can_serve
from splitplan.commands.options import ModelFlags, Topic
from splitplan.runtime.openmp import settle_threads


@dataclass(frozen=True)
class ServerLimitFlags:
    queue: Annotated[int, Topic.LIMITS.option("N", "Requests admitted at once; more are refused.", min=1)] = QUEUE
    batch: Annotated[int, Topic.LIMITS.option("N", "The largest batch of requests at one cut.", min=1)] = BATCH
    workers: Annotated[
        int, Topic.LIMITS.option("N", "Batches computed at once; they share --threads.", min=1, max=1024)
    ] = 1
    cached_tails: Annotated[int, Topic.LIMITS.option("N", "How many tails are kept ready.", min=1)] = 32
    cache_mb: Annotated[
        float, Topic.LIMITS.option("MB", "For all key-value caches; the least recently used are evicted.", min=0.001)
    ] = 2000


def serve(
    model: options.Model,
    *,
    host: Annotated[
        str, Topic.SERVER.option("ADDRESS", "Where to listen. Anything but loopback needs a token, and uses TLS.")
    ] = "127.0.0.1",
    port: Annotated[int, Topic.SERVER.option("N", "0 takes a free one.", min=0, max=65535)] = 8750,
    token: options.Token = None,
    certificate: Annotated[
        Path | None, Topic.SERVER.option("FILE", "For TLS. Default: a self-signed one that the server makes and keeps.")
    ] = None,
    key: Annotated[Path | None, Topic.SERVER.option("FILE", "That certificate's private key.")] = None,
    insecure: options.Insecure = False,
    limits: ServerLimitFlags,
    flags: ModelFlags,
    bottleneck: options.Bottlenecks = None,
    data: options.Photos = None,
    threads: options.Threads = None,
    other_sizes: Annotated[
        bool, Topic.EXECUTION.switch("--other-sizes", "Trace for other input lengths at the start, not on first use.")
    ] = False,
) -> None:
    """Serve a model's tail, for any cut. It batches dynamically, and sheds what cannot meet its deadline."""
    check_can_serve("serving")
    settle_threads(on_every_core=threads is None and limits.workers == 1)

    from profiler.measurement.timing import using_threads
    from splitplan.commands.model_inputs import load_bottlenecks
    from splitplan.server import certificates, listener

    def ready(bound_port: int) -> None:
        if identity and not certificate:
            terminal.note(f"Copy {identity.certificate} to each device, and pass it there as --certificate.")
        address = f"{'https://' if identity else ''}{host}:{bound_port}"
        terminal.show(f"Serving {subject.name} (weights: {subject.weights}) on {address}")

    with listener.listen(host, port, token) as bound:  # fail now, not after the model has been traced
        identity = certificates.identity_for(bound.on_loopback, certificate, key, insecure)
    # If this thread had a team too, OpenMP would count more threads than cores, and slow the workers' down.
    with using_threads(1):
        subject = flags.load(model, data)
        splitter = subject.splitter(bottlenecks=load_bottlenecks(bottleneck))
    with using_threads(threads):
        access: dict[str, Any] = {"token": token, "certificate": certificate, "key": key, "insecure": insecure}
        listener.serve(
            splitter, subject.name, host=host, port=port, ready=ready, other_sizes=other_sizes, **access, **vars(limits)
        )
