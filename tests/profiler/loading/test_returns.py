"""`--returns` gives what the model's own library would make of its result."""

import json
import pickle

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import profiler
from tests.profiler.nets import Net, language_model

transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.filterwarnings("ignore::splitcore.errors.InputWarning")

SMALL = {"vocab_size": 30, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
TOKENS = torch.randint(1, 30, (3, 6), generator=torch.Generator().manual_seed(0))
MASK = torch.tensor([[1, 1, 1, 1, 0, 0], [0, 0, 0, 1, 1, 1], [1, 1, 1, 1, 1, 1]])
IDENTITY = "torch.nn.modules.linear.Identity"


@pytest.fixture(autouse=True)
def seeded_without_gradients():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def bert(kind, **keys):
    return getattr(transformers, kind)(transformers.BertConfig(initializer_range=0.5, **SMALL, **keys)).eval()


@pytest.mark.parametrize(
    ("keys", "activation"),
    [
        ({"num_labels": 4}, nn.Softmax(-1)),
        ({"num_labels": 4, "problem_type": "multi_label_classification"}, nn.Sigmoid()),
        ({"num_labels": 4, "problem_type": "regression"}, nn.Identity()),
        ({"num_labels": 1}, nn.Sigmoid()),
        ({"num_labels": 1, "problem_type": "regression"}, nn.Identity()),
        ({"num_labels": 1, "sbert_ce_default_activation_function": IDENTITY}, nn.Identity()),
        ({"num_labels": 1, "sentence_transformers": {"activation_fn": IDENTITY}}, nn.Identity()),
    ],
)
@pytest.mark.parametrize("wrapped", [False, True])
def test_the_config_names_the_activation(keys, activation, wrapped):
    model = bert("BertForSequenceClassification", **keys)
    wanted = activation(model(TOKENS).logits).topk(min(2, keys["num_labels"]))
    model = Net(lambda net, x: net.inner(x).logits, inner=model) if wrapped else model
    found = profiler.returning(model, "top-2")(TOKENS)
    torch.testing.assert_close((found["scores"], found["classes"]), tuple(wanted))


@pytest.mark.parametrize(
    ("ending", "then"),
    [
        (lambda x: x, nn.Softmax(-1)),
        (nn.functional.silu, nn.Softmax(-1)),
        (lambda x: x * x.sigmoid(), nn.Softmax(-1)),
        (lambda x: x.softmax(-1), nn.Identity()),
        (lambda x: 100 * x.softmax(-1), nn.Identity()),
        (lambda x: (x.softmax(-1) + (2 * x).softmax(-1)) / 2, nn.Identity()),
        (lambda x: x.exp() / x.exp().sum(-1, keepdim=True), nn.Identity()),
        (lambda x: x.log_softmax(-1), torch.exp),
        (lambda x: x[..., None].sigmoid_().flatten(1), nn.Identity()),
        (nn.functional.logsigmoid, torch.exp),
    ],
)
def test_probabilities_are_not_activated_again(ending, then):
    model, x = Net(lambda net, x: ending(net.a(x)), a=nn.Linear(4, 6)), torch.randn(2, 4)
    wanted = then(model(x)).topk(3).values
    head, tail = profiler.split(profiler.returning(model, "top-3"), x, "input")
    torch.testing.assert_close(tail(*head(x))["scores"], wanted)


@pytest.mark.parametrize("ending", [nn.Sigmoid(), nn.Softmax(-1)])
def test_it_can_be_pickled_and_exported_before_its_first_call(ending):
    model, x = nn.Sequential(nn.Linear(4, 6), ending).eval(), torch.randn(2, 4)
    wanted = model(x).topk(3).values
    copy = pickle.loads(pickle.dumps(profiler.returning(model, "top-3")))
    torch.testing.assert_close(torch.export.export(copy, (x,)).module()(x)["scores"], wanted)


@pytest.mark.parametrize(
    ("make", "x", "returns", "cause"),
    [
        (lambda: nn.Linear(4, 1), torch.ones(2, 4), "top-1", "gives one score"),
        (lambda: Net(lambda _, x: nn.functional.normalize(x - 2)), torch.ones(2, 4), "top-1", "one row of scores"),
        (lambda: bert("BertForQuestionAnswering"), TOKENS, "top-1", "one row of scores"),
        (lambda: bert("BertForTokenClassification"), TOKENS, "next-token", "generates text"),
        (lambda: bert("BertForMaskedLM"), TOKENS, "next-token", "generates text"),
    ],
)
def test_what_would_mean_nothing_is_refused(make, x, returns, cause):
    with pytest.raises(profiler.InputError, match=cause):
        profiler.returning(make(), returns)(x)


def test_the_next_token_follows_each_rows_last_real_one():
    model = language_model(layers=1)
    wanted = [int(model(row[mask > 0][None]).logits[0, -1].argmax()) for row, mask in zip(TOKENS, MASK, strict=True)]
    example = {"input_ids": TOKENS[2:, :4], "attention_mask": MASK[2:, :4]}
    head, tail = profiler.split(profiler.returning(model, "next-token"), example, "model.layers.0")
    first = tail(*head(input_ids=TOKENS, attention_mask=MASK))
    assert first["token"].flatten().tolist() == model(TOKENS, MASK)["token"].flatten().tolist() == wanted
    longer = torch.cat([MASK, MASK[:, :1] * 0 + 1], 1)
    second = tail(*head(input_ids=first["token"], attention_mask=longer, past_key_values=first["past_key_values"]))
    assert second["token"].equal(model(torch.cat([TOKENS, first["token"]], 1), longer)["token"])


@pytest.mark.parametrize("returns", ["pooled", "next-token"])
def test_with_no_mask_the_batch_and_the_length_still_vary(returns):
    model = profiler.returning(nn.Sequential(nn.Embedding(30, 4), nn.Linear(4, 30)), returns)
    head, tail = profiler.split(model, TOKENS[:1, :4], "0")
    states = model.forward(TOKENS)
    (found,) = tail(*head(TOKENS)).values()
    torch.testing.assert_close(found, states.mean(1) if returns == "pooled" else states[:, -1:].argmax(-1))


def test_the_encoders_mask_is_not_the_decoders():
    config = transformers.T5Config(vocab_size=30, d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2)
    model, given = transformers.T5ForConditionalGeneration(config).eval(), {"decoder_input_ids": TOKENS}
    wanted = model(TOKENS, MASK, **given).logits[:, -1:].argmax(-1)
    assert profiler.returning(model, "next-token")(TOKENS, MASK, **given)["token"].equal(wanted)


def test_a_mask_is_known_by_its_name():
    class Hiding(nn.Embedding):
        def forward(self, tokens, padding_mask):
            return super().forward(tokens)

    class Unclear(nn.Embedding):
        def forward(self, tokens, mask):
            return super().forward(tokens)

    model = profiler.returning(Hiding(30, 4), "pooled")
    torch.testing.assert_close(model(TOKENS, MASK == 0)["embedding"][1], model.weight[TOKENS[1, 3:]].mean(0))
    with pytest.raises(profiler.InputError, match="'mask' does not say which tokens are padding"):
        profiler.returning(Unclear(30, 4), "pooled")(TOKENS, MASK)


def sentence_folder(folder, pooling, *later, kind="BertModel"):
    """Gives the real tokens' states of each row."""
    (model := bert(kind)).save_pretrained(folder)
    kinds = ["Transformer", "Pooling", *later]
    paths = ["", *(f"{at}_{name}" for at, name in enumerate(kinds) if at)]
    modules = [{"path": x, "type": f"sentence_transformers.models.{y}"} for x, y in zip(paths, kinds, strict=True)]
    (folder / "modules.json").write_text(json.dumps(modules))
    (folder / "1_Pooling").mkdir()
    (folder / "1_Pooling" / "config.json").write_text(json.dumps(pooling))
    return [row[mask > 0] for row, mask in zip(model.base_model(TOKENS, MASK).last_hidden_state, MASK, strict=True)]


@pytest.mark.parametrize(
    ("pooling", "pool"),
    [
        ({"pooling_mode_cls_token": True}, lambda x: x[0]),
        ({"pooling_mode_lasttoken": True}, lambda x: x[-1]),
        ({"pooling_mode_mean_sqrt_len_tokens": True}, lambda x: x.sum(0) / len(x) ** 0.5),
        ({"pooling_mode": "weightedmean"}, lambda x: (w := torch.arange(1.0, len(x) + 1)) @ x / w.sum()),
        ({"pooling_mode_mean_tokens": 1, "pooling_mode_max_tokens": 1}, lambda x: torch.cat([x.amax(0), x.mean(0)])),
    ],
)
def test_a_sentence_transformers_pooling_with_padding_on_either_side(tmp_path, pooling, pool):
    wanted = torch.stack([pool(states) for states in sentence_folder(tmp_path, pooling)])
    ours = profiler.load_model(f"hf:{tmp_path}", returns="pooled").model
    theirs = profiler.returning(transformers.AutoModel.from_pretrained(tmp_path), "pooled")
    for model in (ours, theirs):
        torch.testing.assert_close(model(TOKENS, attention_mask=MASK)["embedding"], wanted)


def test_its_dense_layer_and_its_norm_are_in_the_halves(tmp_path):
    rows = sentence_folder(tmp_path, {"pooling_mode": "mean"}, "Dense", "Normalize", kind="BertForMaskedLM")
    (dense := tmp_path / "2_Dense").mkdir()
    (dense / "config.json").write_text(json.dumps({"activation_function": "torch.nn.modules.activation.Tanh"}))
    linear = nn.Linear(8, 3)
    save_file({"linear.weight": linear.weight, "linear.bias": linear.bias}, dense / "model.safetensors")
    shapes = ["input_ids=4:int64", "attention_mask=4:int64"]
    head, tail = profiler.load_model(f"hf:{tmp_path}", None, shapes, returns="pooled").splitter().split("embeddings")
    wanted = nn.functional.normalize(linear(torch.stack([states.mean(0) for states in rows])).tanh())
    torch.testing.assert_close(tail(*head(input_ids=TOKENS, attention_mask=MASK))["embedding"], wanted)


@pytest.mark.parametrize(
    ("pooling", "later", "cause"),
    [({"pooling_mode": "mean"}, ["LayerNorm"], "has a LayerNorm"), ({}, [], "names no mode")],
)
def test_a_pooling_that_is_not_known_is_refused_when_it_is_used(tmp_path, pooling, later, cause):
    sentence_folder(tmp_path, pooling, *later)
    profiler.load_model(f"hf:{tmp_path}")
    with pytest.raises(profiler.InputError, match=cause):
        profiler.load_model(f"hf:{tmp_path}", returns="pooled")


def test_boxes_that_are_no_corners_are_not_returned_as_such():
    found = {"boxes": torch.tensor([[50.0, 50, 10, 10]]), "scores": torch.ones(1), "labels": torch.ones(1).long()}
    with pytest.raises(profiler.InputError, match="not corners"):
        profiler.returning(Net(lambda *_: [found]), "boxes")(TOKENS)
