"""What `run` prints for each kind of result."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from profiler.calls.example import Example
from profiler.inputs.images import Images
from splitplan.client.fallback import Answer
from splitplan.reports.run_text import RunLog, answers_grid
from tests.profiler.nets import Net

PETS = Images("pets", np.zeros((1, 3, 2, 2), np.uint8), [0], ["cat", "dog"])
ROW = torch.tensor([[0.1, 0.9]])
TOP = {"classes": torch.tensor([[1]]), "scores": torch.tensor([[0.75]])}


@pytest.mark.parametrize(
    ("output", "classes", "scores", "printed", "argmax"),
    [
        (ROW, (), None, "dog", 1),
        (ROW, ("LABEL_0", "LABEL_1"), None, "dog", 1),
        (ROW, ("dog", "cat"), None, "cat", 1),
        (TOP, (), 2, "dog (0.75)", 1),
        (TOP, (), 1000, "class 1 (0.75)", 1),
        (TOP, ("eel", "owl", "yak"), 3, "owl (0.75)", 1),
        ({"token": torch.tensor([[1]])}, (), None, "token 1", 1),
        ({"logits": torch.tensor([[-2.5]])}, (), None, "-2.5", None),
        ({"logits": torch.ones(1, 3, 2)}, (), None, "logits [1, 3, 2]", None),
        ({"embedding": ROW}, (), None, "embedding [1, 2]", None),
        ([{"boxes": torch.ones(2, 4), "labels": torch.ones(2), "scores": ROW[0]}], (), None, "boxes: 1", None),
    ],
)
def test_an_answer_is_a_class_only_where_the_result_has_one(output, classes, scores, printed, argmax):
    assert printed_for(Net(lambda *_: output), classes, scores) == (printed, argmax)


@pytest.mark.parametrize(
    ("problem", "printed"),
    [("multi_label_classification", ("eel, yak", 2)), ("regression", ("0.25, -1, 3", None))],
)
def test_labels_and_values_are_all_shown(problem, printed):
    model = Net(lambda *_: {"logits": torch.tensor([[0.25, -1, 3]])})
    model.config = SimpleNamespace(num_labels=3, problem_type=problem)
    assert printed_for(model, ("eel", "owl", "yak"), None) == printed


def printed_for(model, classes, scores):
    example = Example.of(torch.ones(1, 3, 2, 2))
    subject = SimpleNamespace(name="m", model=model, example=example, classes=classes, scores=scores)
    (log := RunLog(subject, PETS)).add(Answer(example.run(model), device_ms=1))
    record = log.record()
    return answers_grid(record).rows[0][2], record["results"][0]["argmax"]
