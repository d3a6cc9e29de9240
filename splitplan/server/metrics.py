"""What a server counts, for Prometheus."""

from collections.abc import Callable
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from profiler.halves.lru_cache import LruCache
from splitcore.scheduler import SHED_REASONS

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


class Metrics:
    """No label comes from a request's text, so a client cannot make them grow."""

    def __init__(self, accepted: Callable[[], float], caches: LruCache[Any]) -> None:
        self.registry = ours = CollectorRegistry()
        self.requests = Counter("splitplan_requests", "Requests for a tail, by HTTP status", ["status"], registry=ours)
        self.shed = Counter("splitplan_shed", "Those that were shed, by reason", ["reason"], registry=ours)
        for reason in SHED_REASONS:
            self.shed.labels(reason)
        self.late = Counter("splitplan_late_answers", "Answers that left after their deadline", registry=ours)
        self.received = Counter("splitplan_received_bytes", "Bytes in those requests' bodies", registry=ours)
        self.queue = Histogram("splitplan_queue_seconds", "An answer's wait", registry=ours, buckets=_SECONDS)
        self.compute = Histogram("splitplan_compute_seconds", "Its batch's computing", registry=ours, buckets=_SECONDS)
        sizes = [2**power for power in range(7)]
        self.batch = Histogram("splitplan_batch_size", "The size of an answer's batch", registry=ours, buckets=sizes)
        Gauge("splitplan_accepted", "Requests accepted and not yet answered", registry=ours).set_function(accepted)
        Gauge("splitplan_sequences", "Sequences with a cache, and videos with a decoder", registry=ours).set_function(
            caches.__len__
        )
        Gauge("splitplan_cache_bytes", "Their memory", registry=ours).set_function(lambda: caches.size_bytes)
