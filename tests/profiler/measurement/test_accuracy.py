"""A profile's quality for each kind of head, against the same figure worked out from the halves' own results."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn

import profiler
from profiler.calls import meaning
from profiler.calls.example import Example
from profiler.calls.meaning import real_tokens
from tests.pictures import classifier, pictures
from tests.profiler.nets import Net

COUNT, TOKENS = 30, 8


@pytest.fixture(autouse=True)
def seeded_without_gradients():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def scored(model, inputs, encoding="int2-zstd", **keys):
    """The metric and the figure in the profile, and the results with the encoding and without it."""
    given = {"inputs": inputs} if "labelled" not in keys else {}
    made = profiler.profile(model, inputs[0], timing=False, encodings=[encoding], encoded_cuts=["a"], **given, **keys)
    head, tail = profiler.split(model, inputs[0], "a", encoding=encoding)
    calls = [((), each) if isinstance(each, dict) else ((each,), {}) for each in inputs]
    found, wanted = zip(*[(tail(*head(*x, **named)), model(*x, **named)) for x, named in calls], strict=True)
    return made.accuracy_metric, made.cuts[made.cut_index("a")].encodings[0].accuracy, found, wanted


def with_head(ending, width, **config):
    model = Net(lambda net, x: ending(net.b(net.a(x))), a=nn.Linear(4, 256), b=nn.Linear(256, width))
    if config:
        model.config = SimpleNamespace(num_labels=width, **config)
    return model, list(3 * torch.randn(COUNT, 1, 4))


def share(same):
    assert 0 < same.double().mean() < 1
    return pytest.approx(float(same.double().mean()))


@pytest.mark.parametrize(
    ("ending", "config", "quality", "threshold"),
    [
        (nn.Identity(), {"problem_type": "multi_label_classification"}, None, 0),
        (torch.sigmoid, {}, None, 0.5),
        (nn.Identity(), {}, "labels", 0),
    ],
)
def test_every_label_must_stay(ending, config, quality, threshold):
    metric, kept, *results = scored(*with_head(ending, 6, **config), quality=quality)
    found, wanted = (torch.cat(each) > threshold for each in results)
    assert (metric, kept) == ("label agreement", share((found == wanted).all(1)))


def test_so_must_those_among_the_top_ones():
    model, inputs = with_head(torch.sigmoid, 6)
    metric, kept, *results = scored(profiler.returning(model, "top-4"), inputs)
    found, wanted = ([set(x["classes"][x["scores"] > 0.5].tolist()) for x in each] for each in results)
    assert (metric, kept) == ("label agreement", share(torch.tensor(list(map(set.__eq__, found, wanted)))))


@pytest.mark.parametrize(
    ("width", "config"), [(1, {}), (1, {"problem_type": None}), (3, {"problem_type": "regression"})]
)
def test_numbers_are_scored_by_their_error(width, config):
    metric, kept, *results = scored(*with_head(nn.Identity(), width, **config))
    found, wanted = map(torch.cat, results)
    lost = ((found - wanted).square().mean(0) / wanted.var(0, correction=0)).mean()
    assert (metric, 1 - kept) == ("R2", pytest.approx(float(lost), rel=1e-3))


@pytest.mark.parametrize(("ending", "threshold"), [(nn.Identity(), 0), (torch.sigmoid, 0.5)])
def test_one_score_with_labels_is_that_of_the_second_class(ending, threshold):
    model, inputs = with_head(ending, 1)
    labels = torch.cat([model(x) > threshold for x in inputs]).flatten()
    labels[:3] = ~labels[:3]
    metric, kept, found, _ = scored(model, inputs, labelled=list(zip(inputs, labels.long(), strict=True)))
    assert (metric, kept) == ("top-1", share((torch.cat(found).flatten() > threshold) == labels))


class Reader(nn.Module):
    """Its padding has the same large result whatever crosses the cut."""

    def __init__(self, named):
        super().__init__()
        self.a, self.b, self.named = nn.Embedding(40, 64), nn.Linear(64, 4), named

    def forward(self, input_ids, attention_mask):
        return self.named(self.b(self.a(input_ids)).masked_fill(attention_mask[..., None] == 0, 9))


def on_padded_texts(named, pool=None):
    real = torch.arange(TOKENS) < torch.randint(2, TOKENS, (COUNT, 1))
    real[::2] = real[::2].flip(1)
    texts = [{"input_ids": torch.randint(40, (1, TOKENS)), "attention_mask": row[None].long()} for row in real]
    setattr(model := Reader(named), meaning.ATTRIBUTE, pool)
    metric, kept, *results = scored(model, texts)
    found, wanted = ({key: torch.cat([x[key] for x in each]) for key in each[0]} for each in results)
    return metric, kept, found, wanted, real


def test_each_real_token_counts_once():
    metric, kept, found, wanted, real = on_padded_texts(lambda x: {"logits": x})
    assert (metric, kept) == ("agreement", share((found["logits"].argmax(2) == wanted["logits"].argmax(2))[real]))
    metric, kept, found, wanted, real = on_padded_texts(lambda x: {"last_hidden_state": x})
    assert (metric, kept) == ("cosine", share(torch.cosine_similarity(*found.values(), *wanted.values(), 2)[real]))


def test_a_sentence_transformer_is_scored_by_its_own_embedding():
    def named(states):
        return {"last_hidden_state": states, "pooler_output": states[:, 0]}

    metric, kept, *results, real = on_padded_texts(named, meaning.Pooling(("mean",)))
    sums = [(each["last_hidden_state"] * real[..., None]).sum(1) for each in results]
    assert (metric, kept) == ("cosine", share(torch.cosine_similarity(*sums)))


def test_a_speech_models_mask_is_over_samples():
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    config = transformers.Wav2Vec2Config(conv_dim=[4], conv_kernel=[10], conv_stride=[10], **sizes)
    call = Example((torch.ones(1, 50), (torch.arange(50) < 30)[None].long()), {})
    assert real_tokens(transformers.Wav2Vec2ForCTC(config), call, 5).tolist() == [[True] * 3 + [False] * 2]


def test_both_ends_of_a_span_count():
    metric, kept, *results, real = on_padded_texts(lambda x: {"start_logits": x[..., 0], "end_logits": x[..., 1]})
    found, wanted = (torch.stack([*each.values()]).masked_fill(~real, -99).argmax(2) for each in results)
    assert (metric, kept) == ("span agreement", share((found == wanted).all(0)))


def test_the_first_of_several_heads_does_not_speak_for_all():
    model, inputs = with_head(lambda x: (x[:, :3], x[:, 3:]), 6)
    with pytest.warns(profiler.InputWarning, match="name it with --quality"):
        made = profiler.profile(model, inputs[0], timing=False, encodings=["int8"], inputs=inputs)
    assert not any(cut.encodings for cut in made.cuts)


def test_boxes_that_are_no_corners_need_their_format():
    def listed(shifts):
        boxes = shifts.view(2, 4) + torch.tensor([300.0, 200, 50, 50])
        return {"boxes": boxes, "scores": shifts.new_ones(2), "labels": torch.arange(2)}

    with pytest.raises(profiler.InputError, match=r"not corners.*--quality boxes-xywh"):
        scored(*with_head(listed, 8), "int8")
    for quality in ("boxes-xywh", "boxes-cxcywh"):
        assert scored(*with_head(listed, 8), "int8", quality=quality)[:2] == ("box F1", 1)


@pytest.mark.parametrize("channels", [1, 2])
def test_masks_after_a_sigmoid(channels):
    model, inputs = with_head(lambda x: x.view(1, channels, 4, 4).sigmoid(), 16 * channels)
    metric, kept, *results = scored(model, inputs, quality="masks")
    found, wanted = (torch.cat(each) > 0.5 for each in results)
    found, wanted = (torch.cat([x, ~x], 1) if channels == 1 else x for x in (found, wanted))
    assert (metric, kept) == ("mask IoU", share((found & wanted).sum((0, 2, 3)) / (found | wanted).sum((0, 2, 3))))


@pytest.mark.filterwarnings("ignore")
def test_a_bottleneck_is_not_measured_on_what_it_learned_from():
    model, inputs = classifier(), pictures(24) / 255
    learned = profiler.compress(model, inputs[:1], "input", inputs, steps=1, errors=[0.3])
    with pytest.raises(profiler.InputError, match="learned on these very inputs"):
        profiler.profile(model, inputs[:1], timing=False, bottlenecks=[learned], inputs=inputs.flip(0))


def test_an_encoding_that_cannot_carry_a_cuts_values_is_left_out_there():
    model, inputs = with_head(nn.Identity(), 6)
    model.a.weight *= 1e6
    with pytest.warns(profiler.InputWarning, match="float16 is not offered at a"):
        made = profiler.profile(model, inputs[0], timing=False, encodings=["float16"], inputs=inputs)
    assert [len(cut.encodings) for cut in made.cuts[:2]] == [1, 0]
