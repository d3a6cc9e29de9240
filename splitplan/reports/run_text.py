"""What `splitplan run` found, as a record and as tables. No torch."""

import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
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
from profiler.inputs.video import VideoFrame
from splitplan.client.client import AUTO, Client
from splitplan.client.fallback import NO_FAILURES, OVERDUE, REFUSED, Answer
from splitplan.client.warm_up import predict_option
from splitplan.reports.grid import Grid, cut_label, figure
from splitplan.runtime.bundle import Bundle, arrays_in
from splitplan.runtime.detections import Detections

if TYPE_CHECKING:
    from profiler.calls.meaning import Meaning
    from profiler.loading.subject import Subject

_TIMES = {"device_ms": "Device", "transfer_ms": "Transfer", "server_ms": "Server", "latency_ms": "Total"}
_MOST_VALUES = 4  # more of a regression are shown by their shape
_FACTS = ("sent_bytes", "fallback", "cut", "encoding", "queue_ms", "started_s", "waited_ms", "dropped", "reused")
_COUNTED = "refused", "overdue", "dropped", "reused"
_MOST_TIMED, _MOST_IN_A_LINE, _TOP_CLASSES = 2000, 4096, 5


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


class RunLog:
    """Takes the answers as they come. It keeps only the last `most_results` of them, so a run can last for good.

    It `hides` the answers of untrained weights.
    """

    def __init__(
        self,
        subject: "Subject | Bundle",
        images: Images | None,
        deadline_ms: float | None = None,
        most_results: int | None = None,
        hides: bool = False,
    ) -> None:
        self._subject, self._images, self._deadline_ms, self._hides = subject, images, deadline_ms, hides
        self._meaning, self._names = _meaning(subject), partial(_class_names, subject, images)
        self._results, self._served = deque[dict[str, Any]](maxlen=most_results), deque[Answer](maxlen=_MOST_TIMED)
        self._sums, self._first_s, self._last_s = Counter[str](), math.inf, 0.0
        self.count, self.failures, self.first_failure = 0, 0, ""

    def add(self, answer: Answer, frame: VideoFrame | None = None) -> None:
        subject, images, index = self._subject, self._images, self.count
        shape = subject.manifest.inputs[0].shape if isinstance(subject, Bundle) else subject.example.tensors[0].shape
        found = {} if self._hides else outputs_of(subject, answer)
        self._outputs = {"".join(path[-1:]): array for path, array in found.items()}
        top, name, summary = _read(self._outputs, self._meaning, self._names, shape[0] if images or frame else 1)
        self._results.append(
            {
                "image": images.name(index) if images else str(frame.number if frame else index),
                "label": images.classes[images.labels[index]] if images and images.labels else None,
                "argmax": top,
                "class": name,
                "answer": summary,
                **{name: getattr(answer, name) for name in (*_TIMES, *_FACTS)},
            }
        )
        self._count(answer)

    def _count(self, answer: Answer) -> None:
        self.count += 1
        if answer.fallback not in (None, *NO_FAILURES):
            self.failures, self.first_failure = self.failures + 1, self.first_failure or str(answer.fallback)
        if not (answer.fallback or answer.reused):
            self._served.append(replace(answer, output=None))
        self._first_s = min(self._first_s, answer.started_s)
        self._last_s = max(self._last_s, answer.started_s + answer.latency_ms / 1e3)
        summed: dict[str, Any] = {
            key: getattr(answer, key) for key in ("latency_ms", "sent_bytes", "dropped", "reused")
        }
        summed |= {"refused": answer.fallback == REFUSED, "overdue": answer.fallback == OVERDUE}
        summed["on_time"] = not answer.dropped and answer.latency_ms <= (self._deadline_ms or 0)
        for key, value in summed.items():
            self._sums[key] += value

    def line(self, frame: VideoFrame | None, detections: Detections | None) -> dict[str, Any]:
        """The last answer, for --jsonl."""
        result, index = self._results[-1], self.count - 1
        line: dict[str, Any] = {
            "frame": frame.number if frame else index,
            "time_s": round(frame.time_s, 6) if frame else None,
        }
        file = self._images.items[index] if self._images else None
        line |= {"file": str(file)} if isinstance(file, Path) else {}
        line |= {"sent_bytes": result["sent_bytes"], "latency_ms": round(result["latency_ms"], 3)}
        line |= {key: result[key] for key in ("reused", "dropped", "cut", "encoding", "fallback")}
        if not self._outputs:
            return line
        if detections:
            found = {"boxes": detections.boxes.round(2).tolist(), "scores": _plain(detections.scores)}
            return line | found | self._named("labels", detections.labels, self._own_names())
        return line | {"answer": result["answer"]} | self._classes_or_outputs(result["argmax"] is not None)

    def _own_names(self) -> Sequence[str]:
        own = self._subject.manifest.classes if isinstance(self._subject, Bundle) else self._subject.classes
        return own if are_names(own) else ()

    def _classes_or_outputs(self, has_classes: bool) -> dict[str, Any]:
        outputs, first = self._outputs, next(iter(self._outputs.values()))
        row = first[0] if first.ndim == 2 else first.ravel()
        if not has_classes:
            return {"outputs": {key: _plain(x) for key, x in outputs.items() if x.size <= _MOST_IN_A_LINE}}
        if row.dtype.kind == "i":
            scores = {"scores": _plain(outputs["scores"].ravel()[: len(row)])} if "scores" in outputs else {}
            return self._named("classes", row, self._names(None)) | scores
        top = np.argsort(-row.real, kind="stable")[:_TOP_CLASSES]
        return self._named("classes", top, self._names(row.size)) | {"scores": _plain(row[top])}

    @staticmethod
    def _named(key: str, numbers: np.ndarray, names: Sequence[str]) -> dict[str, Any]:
        found = [names[number] if 0 <= number < len(names) else None for number in numbers]
        return {key: numbers.tolist()} | ({"names": found} if names else {})

    def record(self, client: Client | None = None) -> dict[str, Any]:
        """`measured` holds medians over the last answers that did not fall back, or is None. No prediction means auto.

        The prediction is for the median upload, since the example that the client was timed on may be noise.
        """
        served, sums, predicted = self._served, self._sums, None
        if client and not client.chooses:
            option = client.options[0]
            option = replace(option, upload_bytes=median(x.sent_bytes for x in served)) if served else option
            predicted = predict_option(option, client.rtt_ms, client.paced_mbps)
        expected = predicted and (predicted.device_ms, predicted.transfer_ms, predicted.edge_ms, predicted.latency_ms)
        return {
            "model": self._subject.name,
            "cut": predicted.cut if predicted else AUTO,
            "predicted": dict(zip(_TIMES, expected, strict=True)) if expected else None,
            "measured": {name: median(getattr(x, name) for x in served) for name in _TIMES} if served else None,
            "results": list(self._results),
            "inputs": self.count,
            **{f"mean_{key}": sums[key] / self.count for key in ("latency_ms", "sent_bytes")},
            "answers_a_second": (self.count - sums["dropped"]) / (self._last_s - self._first_s),
            "deadline_ms": self._deadline_ms,
            "on_time_share": self._deadline_ms and sums["on_time"] / self.count,
            **{key: sums[key] for key in _COUNTED},
        }


def _plain(array: np.ndarray) -> Any:
    """JSON has no NaN, infinity or complex number."""
    array = np.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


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


def run_lines(record: dict[str, Any], weights: str | None, is_stream: bool) -> list[str]:
    means = f"{record['mean_latency_ms']:,.1f} ms and {record['mean_sent_bytes']:,.0f} bytes sent on average"
    first = f"{record['model']} (weights: {weights}), cut {record['cut']}: {means}"
    return [first, _stream_line(record)] if is_stream or record["deadline_ms"] is not None else [first]


def _stream_line(record: dict[str, Any]) -> str:
    facts = [f"{figure(record['answers_a_second'])} answers a second"]
    if record["deadline_ms"]:
        facts.append(f"{record['on_time_share']:.1%} within {record['deadline_ms']:g} ms")
    return ", ".join(facts + [f"{record[key]:,} {key}" for key in _COUNTED if record[key]])


def answers_grid(record: dict[str, Any]) -> Grid:
    varies = record["predicted"] is None
    rows = [
        [
            result["image"],
            result["label"] or "",
            "dropped" if result["dropped"] else result["answer"],
            ""
            if result["dropped"]
            else "reused"
            if result["reused"]
            else "server"
            if result["sent_bytes"]
            else "device",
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
