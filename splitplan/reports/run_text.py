"""What `splitplan run` found, as a record and as tables."""

from statistics import median
from typing import Any

import torch

from optimizer.advice import Prediction
from profiler.calling.example import tensors_in
from profiler.inputs.images import Images
from profiler.loading.subject import Subject
from splitplan.reports.grid import Grid, figure
from splitplan.runtime.client import Answer

_TIMES = {"device_ms": "Device", "transfer_ms": "Transfer", "server_ms": "Server", "latency_ms": "Total"}


def run_record(subject: Subject, images: Images | None, predicted: Prediction, answers: list[Answer]) -> dict[str, Any]:
    """`measured` holds medians over the answers that the server gave, or is None if it gave none."""
    classes = images.classes if images else ()
    results = []
    for index, answer in enumerate(answers):
        scores = next(iter(tensors_in(answer.output)), torch.empty(0))
        if images and scores.dim() == 2 and len(scores) == len(subject.example.tensors[0]):
            scores = scores[0]  # a batch that is built into the model holds one image several times
        top = int(scores.float().argmax()) if scores.numel() else None
        results.append(
            {
                "image": images.name(index) if images else str(index),
                "label": classes[images.labels[index]] if images and images.labels else None,
                "argmax": top,
                "class": classes[top] if top is not None and scores.numel() == len(classes) else None,
                **{name: getattr(answer, name) for name in (*_TIMES, "sent_bytes", "fallback")},
            }
        )
    served = [answer for answer in answers if not answer.fallback]
    expected = predicted.device_ms, predicted.transfer_ms, predicted.edge_ms, predicted.latency_ms
    return {
        "model": subject.name,
        "cut": predicted.cut,
        "predicted": dict(zip(_TIMES, expected, strict=True)),
        "measured": {name: median(getattr(answer, name) for answer in served) for name in _TIMES} if served else None,
        "results": results,
    }


def answers_grid(record: dict[str, Any]) -> Grid:
    rows = [
        [
            result["image"],
            result["label"] or "",
            result["class"] or f"argmax {result['argmax']}",
            "server" if result["sent_bytes"] else "device",
            *(figure(result[name]) for name in _TIMES),
        ]
        for result in record["results"]
    ]
    return Grid(["Image", "Label", "Answer", "From", *(f"{label} ms" for label in _TIMES.values())], rows, 4)


def times_grid(record: dict[str, Any]) -> Grid:
    predicted, measured = record["predicted"], record["measured"]
    rows = [
        [label, figure(predicted[name]), figure(measured[name]) if measured else "-"] for name, label in _TIMES.items()
    ]
    return Grid(["", "Predicted ms", "Measured ms (median)"], rows)
