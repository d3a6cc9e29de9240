"""What `splitplan run` found, as a record and as tables. No torch."""

from statistics import median
from typing import TYPE_CHECKING, Any

import numpy as np

from optimizer.advice import Prediction
from profiler.inputs.images import Images
from splitplan.reports.grid import Grid, figure
from splitplan.runtime.bundles.reading import Bundle, arrays_in
from splitplan.runtime.device_side.answers import OVERDUE, REFUSED, Answer
from splitplan.runtime.device_side.client import AUTO

if TYPE_CHECKING:
    from profiler.loading.subject import Subject

_TIMES = {"device_ms": "Device", "transfer_ms": "Transfer", "server_ms": "Server", "latency_ms": "Total"}
_FACTS = ("sent_bytes", "fallback", "cut", "encoding", "queue_ms", "started_s", "waited_ms", "dropped")


def outputs_of(subject: "Subject | Bundle", answer: Answer) -> dict[tuple[str, ...], np.ndarray]:
    """Each array of the output, under the keys that lead to it. bfloat16 becomes float32."""
    if answer.dropped:
        return {}
    if isinstance(subject, Bundle):
        return arrays_in(answer.output)
    import torch
    from torch.utils import _pytree as pytree

    return {
        tuple(str(step).strip("[.'\"]") for step in path): (x.float() if x.dtype == torch.bfloat16 else x).numpy(
            force=True
        )
        for path, x in pytree.tree_leaves_with_path(answer.output)
        if isinstance(x, torch.Tensor)
    }


def run_record(
    subject: "Subject | Bundle", images: Images | None, predicted: Prediction | None, answers: list[Answer]
) -> dict[str, Any]:
    """`measured` holds medians over the answers that did not fall back, or is None. No prediction means auto."""
    classes = images.classes if images else ()
    shape = subject.manifest.inputs[0].shape if isinstance(subject, Bundle) else subject.example.tensors[0].shape
    results = []
    for index, answer in enumerate(answers):
        key, scores = next(iter(outputs_of(subject, answer).items()), ((), np.empty(0)))
        ranked = (key in (("classes",), ("token",)) or scores.size == 1) and scores.dtype.kind == "i"  # class numbers
        if images and scores.ndim == 2 and len(scores) == shape[0]:
            scores = scores[0]  # a batch that is built into the model holds one image several times
        top = int(scores.flat[0] if ranked else scores.real.argmax()) if scores.size else None
        results.append(
            {
                "image": images.name(index) if images else str(index),
                "label": classes[images.labels[index]] if images and images.labels else None,
                "argmax": top,
                "class": classes[top]
                if top is not None and (top < len(classes) if ranked else scores.size == len(classes))
                else None,
                **{name: getattr(answer, name) for name in (*_TIMES, *_FACTS)},
            }
        )
    served = [answer for answer in answers if not answer.fallback]
    expected = predicted and (predicted.device_ms, predicted.transfer_ms, predicted.edge_ms, predicted.latency_ms)
    return {
        "model": subject.name,
        "cut": predicted.cut if predicted else AUTO,
        "predicted": dict(zip(_TIMES, expected, strict=True)) if expected else None,
        "measured": {name: median(getattr(answer, name) for answer in served) for name in _TIMES} if served else None,
        "results": results,
    }


def stream_record(answers: list[Answer], deadline_ms: float | None) -> dict[str, Any]:
    kept = [answer for answer in answers if not answer.dropped]
    span_s = max(answer.started_s + answer.latency_ms / 1e3 for answer in answers) - answers[0].started_s
    return {
        "answers_a_second": len(kept) / span_s,
        "deadline_ms": deadline_ms,
        "on_time_share": deadline_ms and sum(answer.latency_ms <= deadline_ms for answer in kept) / len(answers),
        "refused": sum(answer.fallback == REFUSED for answer in answers),
        "overdue": sum(answer.fallback == OVERDUE for answer in answers),
        "dropped": len(answers) - len(kept),
    }


def stream_line(record: dict[str, Any]) -> str:
    facts = [f"{figure(record['answers_a_second'])} answers a second"]
    if record["deadline_ms"]:
        facts.append(f"{record['on_time_share']:.1%} within {record['deadline_ms']:g} ms")
    return ", ".join(facts + [f"{record[key]:,} {key}" for key in ("refused", "overdue", "dropped") if record[key]])


def answers_grid(record: dict[str, Any]) -> Grid:
    varies = record["predicted"] is None
    rows = [
        [
            result["image"],
            result["label"] or "",
            "dropped" if result["dropped"] else result["class"] or f"argmax {result['argmax']}",
            "" if result["dropped"] else "server" if result["sent_bytes"] else "device",
            *[result["cut"] + f" as {result['encoding']}" * (result["encoding"] not in (None, "float32"))] * varies,
            *(figure(result[name]) for name in _TIMES),
        ]
        for result in record["results"]
    ]
    return Grid(
        ["Image", "Label", "Answer", "From", *["Cut"] * varies, *(f"{label} ms" for label in _TIMES.values())],
        rows,
        4 + varies,
    )


def times_grid(record: dict[str, Any]) -> Grid:
    predicted, measured = record["predicted"], record["measured"]
    rows = [
        [label, *(figure(each[name]) if each else "-" for each in (predicted, measured))]
        for name, label in _TIMES.items()
    ]
    return Grid(["", "Predicted ms", "Measured ms (median)"], rows)
