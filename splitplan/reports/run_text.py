"""What `splitplan run` found, as a record and as tables. No torch."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean, median
from typing import TYPE_CHECKING, Any

import numpy as np

from profiler.calls.result_keys import (
    BOX_KEYS,
    CONFIDENT,
    EMBEDDING,
    LABELS,
    POOLED_KEYS,
    SPAN_KEYS,
    STATES_KEY,
    VALUES,
)
from profiler.inputs.images import Images, are_names
from splitcore.split_option import SplitOption
from splitplan.client.client import AUTO
from splitplan.client.fallback import OVERDUE, REFUSED, Answer
from splitplan.reports.grid import Grid, cut_label, figure
from splitplan.runtime.bundle import Bundle, arrays_in

if TYPE_CHECKING:
    from profiler.calls.meaning import Meaning
    from profiler.loading.subject import Subject

_TIMES = {"device_ms": "Device", "transfer_ms": "Transfer", "server_ms": "Server", "latency_ms": "Total"}
_MOST_VALUES = 4  # more of a regression are shown by their shape
_FACTS = ("sent_bytes", "fallback", "cut", "encoding", "queue_ms", "started_s", "waited_ms", "dropped")


def outputs_of(subject: "Subject | Bundle", answer: Answer) -> dict[tuple[str, ...], np.ndarray]:
    """Each array of the output, under the keys that lead to it. bfloat16 becomes float32."""
    if answer.dropped:
        return {}
    if isinstance(subject, Bundle):
        return arrays_in(answer.output)
    import torch
    from torch.utils import _pytree as pytree

    arrays = {}
    for path, leaf in pytree.tree_leaves_with_path(answer.output):
        if isinstance(leaf, torch.Tensor):
            keys = tuple(str(step).strip("[.'\"]") for step in path)
            arrays[keys] = (leaf.float() if leaf.dtype == torch.bfloat16 else leaf).numpy(force=True)
    return arrays


def run_record(
    subject: "Subject | Bundle", images: Images | None, predicted: SplitOption | None, answers: list[Answer]
) -> dict[str, Any]:
    """`measured` holds medians over the answers that did not fall back, or is None. No prediction means auto."""
    labels, meaning = images.classes if images else (), _meaning(subject)
    shape = subject.manifest.inputs[0].shape if isinstance(subject, Bundle) else subject.example.tensors[0].shape
    names, results = partial(_class_names, subject, images), []
    for index, answer in enumerate(answers):
        outputs = {"".join(path[-1:]): array for path, array in outputs_of(subject, answer).items()}
        top, name, summary = _read(outputs, meaning, names, shape[0] if images else 1)
        results.append(
            {
                "image": images.name(index) if images else str(index),
                "label": labels[images.labels[index]] if images and images.labels else None,
                "argmax": top,
                "class": name,
                "answer": summary,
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


def _meaning(subject: "Subject | Bundle") -> "Meaning | None":
    """A bundle has only its result's keys to go by."""
    if isinstance(subject, Bundle):
        return None
    from profiler.calls.meaning import meaning_of, watched

    return meaning_of(subject.model, *watched(subject.model, subject.example))


def _class_names(subject: "Subject | Bundle", images: Images | None, scores: int | None) -> Sequence[str]:
    """The model's own, or else the images' if they are as many. `scores` is None where only the top ones came back."""
    own = subject.manifest.classes if isinstance(subject, Bundle) else subject.classes
    count = scores or len(own) or (None if isinstance(subject, Bundle) else subject.scores)
    names = images.classes if images and (images.by_name or not are_names(own) or len(own) != count) else own
    return names if len(names) == count and are_names(names) else ()


def _read(
    outputs: dict[str, np.ndarray], meaning: "Meaning | None", names_for: Callable[..., Sequence[str]], batch: int
) -> tuple[int | None, str | None, str]:
    """The top class, where the result has one, its name, and a few words for any result."""
    if not outputs:
        return None, None, "-"
    (key, first), kind = next(iter(outputs.items())), meaning and meaning.kind
    if outputs.keys() >= set(BOX_KEYS):
        return None, None, f"boxes: {int((outputs['scores'] >= CONFIDENT).sum()) // batch}"
    if key == "token":
        return int(first.flat[0]), None, f"token {first.flat[0]}"
    if first.dtype.kind == "i" and (key == "classes" or first.size == 1):
        top = int(first.flat[0])
        name = dict(enumerate(names_for(None))).get(top)
        score = f" ({outputs['scores'].flat[0]:.3g})" if "scores" in outputs else ""
        return top, name, (name or f"class {top}") + score
    row = first[0] if first.ndim == 2 and len(first) == batch else first  # a built-in batch repeats one image
    if row.size == 1 or (kind == VALUES and 0 < row.size <= _MOST_VALUES):
        return None, None, ", ".join(f"{value:.4g}" for value in row.flat)
    is_row = row.size and row.size in row.shape[:2] and key not in (*POOLED_KEYS, STATES_KEY, *SPAN_KEYS)
    if not is_row or kind in (VALUES, EMBEDDING):
        return None, None, f"{key} {list(first.shape)}".strip()
    top, names = int(row.real.argmax()), dict(enumerate(names_for(row.size)))
    if meaning and kind == LABELS:
        import torch

        holding = np.flatnonzero(meaning.holds(torch.tensor(row))).tolist()
        return top, names.get(top), ", ".join(names.get(x, f"label {x}") for x in holding) or "no label"
    return top, names.get(top), names.get(top, f"argmax {top}")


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


def run_lines(record: dict[str, Any], weights: str | None, is_stream: bool) -> list[str]:
    mean_ms, mean_bytes = (fmean(result[key] for result in record["results"]) for key in ("latency_ms", "sent_bytes"))
    means = f"{mean_ms:,.1f} ms and {mean_bytes:,.0f} bytes sent on average"
    first = f"{record['model']} (weights: {weights}), cut {record['cut']}: {means}"
    return [first, _stream_line(record)] if is_stream or record["deadline_ms"] is not None else [first]


def _stream_line(record: dict[str, Any]) -> str:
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
            "dropped" if result["dropped"] else result["answer"],
            "" if result["dropped"] else "server" if result["sent_bytes"] else "device",
            *[cut_label(result["cut"], result["encoding"])] * varies,
            *(figure(result[name]) for name in _TIMES),
        ]
        for result in record["results"]
    ]
    texts = ["Image", "Label", "Answer", "From", *["Cut"] * varies]
    return Grid([*texts, *(f"{label} ms" for label in _TIMES.values())], rows, len(texts))


def times_grid(record: dict[str, Any]) -> Grid:
    predicted, measured = record["predicted"], record["measured"]
    rows = [
        [label, *(figure(each[name]) if each else "-" for each in (predicted, measured))]
        for name, label in _TIMES.items()
    ]
    return Grid(["", "Predicted ms", "Measured ms (median)"], rows)
