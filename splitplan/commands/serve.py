from pathlib import Path
from typing import Annotated, Any

from typer import Option

from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.local_server import check_can_serve
from splitplan.commands.options import NO_FLAGS, ModelFlags, with_model_flags
from splitplan.runtime.openmp import settle_threads


@with_model_flags()
def serve(
    model: options.Model,
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="0 takes a free one.")] = 8750,
    host: Annotated[
        str, Option(metavar="ADDRESS", help="Anything but loopback needs a token, and is served by TLS.")
    ] = "127.0.0.1",
    token: options.Token = None,
    certificate: Annotated[
        Path | None, Option(metavar="FILE", help="For TLS. Default: one that the server makes and keeps.")
    ] = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="That certificate's private key.")] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Serve plain HTTP beyond loopback: others can read the token and the inputs.")
    ] = False,
    flags: ModelFlags = NO_FLAGS,
    threads: options.Threads = None,
    queue: Annotated[int, Option(min=1, metavar="N", help="Requests that may wait; more are turned away.")] = 64,
    workers: Annotated[
        int, Option(min=1, max=1024, metavar="N", help="Batches computed at once; they share --threads.")
    ] = 1,
    batch: Annotated[int, Option(min=1, metavar="N", help="Requests at one cut that may be computed as one.")] = 16,
    bottleneck: options.Bottlenecks = None,
    cached_tails: Annotated[int, Option(min=1, metavar="N", help="Tails kept ready.")] = 32,
    cache_mb: Annotated[
        float, Option(min=0.001, metavar="MB", help="For the caches of all sequences; the longest idle are dropped.")
    ] = 2000,
    data: options.Photos = None,
    other_sizes: Annotated[
        bool, Option("--other-sizes", help="Trace for other lengths at the start, not at the first such request.")
    ] = False,
) -> None:
    """Serve a model's tail, for any cut."""
    check_can_serve("serving")
    settle_threads(on_every_core=threads is None and workers == 1)

    from profiler.measurement.timing import using_threads
    from splitplan.commands.model_inputs import load_bottlenecks
    from splitplan.server import certificates
    from splitplan.server import listener as listening

    def ready(bound_port: int) -> None:
        if identity and not certificate:
            terminal.note(f"Copy {identity.certificate} to each device, and pass it there as --certificate.")
        address = f"{'https://' if identity else ''}{host}:{bound_port}"
        terminal.show(f"Serving {subject.name} (weights: {subject.weights}) on {address}")

    with listening.listen(host, port, token) as listener:  # fail now, not after the model has been traced
        identity = certificates.identity_for(listener.on_loopback, certificate, key, insecure)
    # If this thread had a team too, OpenMP would count more threads than cores, and slow the workers' down.
    with using_threads(1):
        subject = flags.load(model, data)
        splitter = subject.splitter(bottlenecks=load_bottlenecks(bottleneck))
    with using_threads(threads):
        limits: dict[str, Any] = {"queue": queue, "cached_tails": cached_tails, "workers": workers, "batch": batch}
        limits |= {"cache_mb": cache_mb, "other_sizes": other_sizes}
        access: dict[str, Any] = {"token": token, "certificate": certificate, "key": key, "insecure": insecure}
        listening.serve(splitter, subject.name, host=host, port=port, ready=ready, **access, **limits)
