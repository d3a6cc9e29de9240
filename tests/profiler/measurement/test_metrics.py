"""Each task's metric against arithmetic, and which one a model gets."""

from collections import OrderedDict

import pytest
import torch
from torch import nn

import profiler
from profiler.calls.meaning import Activations, meaning_of
from profiler.measurement.metrics import metric_for
from tests.pictures import classifier, pictures
from tests.profiler.nets import Net

INPUTS = pictures(24, seed=5) / 255


def measured(found, wanted, quality=None, model=None):
    metric = metric_for(wanted, meaning_of(model or nn.Identity(), wanted, Activations()), quality)
    leaves = [torch.utils._pytree.tree_leaves(each) for each in (found, wanted)]
    return metric.name, metric.score(metric.tally(*leaves))


def listed(*boxes):
    table = torch.tensor(boxes)
    return [{"boxes": table[:, :4], "labels": table[:, 5].long(), "scores": table[:, 4]}]


def test_boxes_pair_off_by_class_and_overlap():
    wanted = listed([0, 0, 10, 10, 0.9, 1], [20, 0, 30, 10, 0.9, 1], [40, 0, 50, 10, 0.9, 2], [0, 0, 5, 5, 0.1, 3])
    # Two on the first box, one too far off the second, and one of another class on the third.
    found = listed([1, 0, 11, 10, 0.6, 1], [0, 0, 10, 9, 0.6, 1], [24, 0, 34, 10, 0.9, 1], [40, 0, 50, 10, 0.9, 1])
    assert measured(found, wanted) == ("box F1", pytest.approx(2 * 1 / (3 + 4)))


def test_a_query_that_finds_nothing_counts_for_nothing():
    boxes = torch.tensor([[[0.2, 0.2, 0.1, 0.1], [0.7, 0.7, 0.1, 0.1]] + [[0.5] * 4] * 98])
    wanted = {"logits": torch.tensor([[[9.0, 0, 0], [0, 9, 0]] + [[0, 0, 9]] * 98]), "pred_boxes": boxes}
    found = {"logits": torch.tensor([[[9.0, 0, 0]] + [[0, 0, 9]] * 99]), "pred_boxes": boxes}
    assert measured(found, wanted) == ("box F1", pytest.approx(2 / 3))


def test_masks_embeddings_and_a_users_function():
    masks = [nn.functional.one_hot(torch.tensor([[x]]), 5).movedim(-1, 1).float() for x in ([0, 0, 0, 1], [0, 0, 1, 1])]
    assert measured(*(OrderedDict(out=x) for x in masks)) == ("mask IoU", pytest.approx((2 / 3 + 1 / 2) / 2))
    one_channel = [torch.tensor([[[x]]]) for x in ([-1.0, -1, -1, 1], [-1.0, -1, 1, 1])]
    assert measured(*one_channel, "masks")[1] == pytest.approx((2 / 3 + 1 / 2) / 2)
    states = [
        {"last_hidden_state": torch.ones(1, 3, 2), "pooler_output": torch.tensor([x])} for x in ([3.0, 4], [1.0, 0])
    ]
    assert measured(*states) == ("cosine", pytest.approx(0.6))

    def ratio(found, wanted):
        return found["pooler_output"][0, 0] / 4

    assert measured(*states, ratio) == ("ratio", 0.75)
    with pytest.raises(profiler.InputError, match="from 0 to 1, not 7"):
        measured(*states, lambda *_: 7)
    with pytest.raises(profiler.InputError, match="cannot be read as boxes"):
        measured(*states, "boxes")


def profiled(model, **keys):
    return profiler.profile(model, INPUTS[:1], encodings=["jpeg-20"], inputs=INPUTS, timing=False, **keys)


def test_a_result_of_no_known_kind_gets_nothing_lossy_until_it_is_named():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Conv2d(4, 3, 1))
    with pytest.warns(profiler.InputWarning, match="kind of the model's result is not known"):
        assert not profiled(model).cuts[0].encodings
    named = profiled(model, quality="embedding")
    assert (named.accuracy_metric, named.accuracy) == ("cosine", pytest.approx(1))
    assert 0.5 < named.cuts[0].encodings[0].accuracy < 1


@pytest.mark.filterwarnings("ignore")
def test_a_detector_that_branches_gets_encodings():
    def detect(net, x):
        scores = (20 * (net.a(x).flatten() - 0.5)).sigmoid()
        left = torch.arange(len(scores))[:, None] + torch.tensor([0, 0, 1, 1.0])
        kept = scores > (0.3 if x.sum() > 0 else 0)
        return [{"boxes": left[kept], "labels": torch.zeros_like(scores).long()[kept], "scores": scores[kept]}]

    found = profiled(Net(detect, a=nn.AvgPool2d(2)))
    assert found.accuracy_metric == "box F1"
    assert 0.5 < found.cuts[0].encodings[0].accuracy < 1


def test_compress_measures_on_unseen_inputs_and_says_when_its_budget_was_too_small():
    with pytest.warns(profiler.InputWarning, match="were enough for only"):
        learned = profiler.compress(
            classifier(),
            INPUTS[:1],
            "input",
            INPUTS,
            minutes=1e-4,
            errors=[0.3],
            unseen=pictures(30) / 255,
            quality=lambda *_: 0.25,
        )
    facts = learned.description
    assert (facts.measure, facts.measured_on, facts.unseen, facts.sizes[0].agreement) == ("lambda", 30, True, 0.25)
    top = profiler.returning(classifier(), "top-2")
    head, tail = profiler.split(top, INPUTS[:1], "input", encoding="learned-1", bottlenecks=[learned])
    assert tail(*head(INPUTS[:1]))["classes"].shape == (1, 2)


def test_compress_tries_a_quality_function_first_and_says_when_it_missed_its_error(tmp_path):
    given = classifier(), INPUTS[:1], "input", INPUTS
    with pytest.raises(profiler.InputError, match="quality function lambda failed"):
        profiler.compress(*given, steps=1, checkpoint=tmp_path / "state", quality=lambda *_: 1 / 0)
    assert not (tmp_path / "state").exists()
    noise = torch.rand(2, *INPUTS.shape[1:], generator=torch.Generator().manual_seed(0))
    with pytest.warns(profiler.InputWarning, match="against an aim of 0.001"):  # the last two are held out
        profiler.compress(*given[:3], torch.cat([0.5 + INPUTS[2:] / 100, 0.5 + noise / 20]), steps=1, errors=[0.001])
