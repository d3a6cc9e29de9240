"""Hub names, pretrained weights, class names and what is returned, all from caches that the tests fill."""

import json

import pytest
import torch
import torchvision
from PIL import Image
from torch import nn

import profiler
from profiler.inputs.images import numbered_by_name
from tests.pictures import pictures
from tests.profiler.nets import Net

transformers = pytest.importorskip("transformers")

SMALL = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """The folder of some-org/small in an otherwise empty cache of the hub."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    (home := tmp_path / "hub" / "models--some-org--small").joinpath("refs").mkdir(parents=True)
    (home / "refs" / "main").write_text("a" * 40)
    return home / "snapshots" / ("a" * 40)


@torch.no_grad()
def test_a_hub_name_is_loaded_from_the_cache_and_takes_a_tokenizers_output(cached):
    theirs = transformers.BertModel(transformers.BertConfig(vocab_size=50, **SMALL)).eval()
    theirs.save_pretrained(cached)
    subject = profiler.load_model("hf:some-org/small", returns="pooled")
    assert subject.name == profiler.load_model(f"hf:{cached}").name == "hf:some-org/small"
    tokens = torch.arange(16)[None]
    given = transformers.BatchEncoding(
        {"input_ids": tokens, "token_type_ids": 0 * tokens, "attention_mask": 0 * tokens + 1}
    )
    head, tail = subject.splitter().split("embeddings")
    for payload in (head(given), head(**given)):
        torch.testing.assert_close(tail(*payload)["embedding"], theirs(**given).pooler_output)
    with pytest.raises(profiler.InputError, match="attention_mask matters"):
        head(input_ids=tokens, attention_mask=tokens.clamp(max=1))
    with pytest.raises(profiler.InputError, match=r"the hub or its cache does not give it: .*HF_HUB_OFFLINE is set"):
        profiler.load_model("hf:some-org/absent")


@torch.no_grad()
def test_folders_are_matched_by_name_or_else_doubted(cli, workdir, cached):
    names = [f"kind {number}, sort{number}" for number in range(30)]
    config = transformers.ViTConfig(image_size=16, patch_size=8, id2label=dict(enumerate(names)), **SMALL)
    model = transformers.ViTForImageClassification(config)
    model.classifier.bias[7] = 100
    model.save_pretrained(cached)

    (workdir / "own.py").write_text("def best(result):\n    return result.logits.argmax(-1)\n")

    def accuracy(folders, returns="top-2", *flags, status=0):
        for folder in folders:
            (workdir / folders[0] / folder).mkdir(parents=True)
            Image.new("RGB", (16, 16)).save(workdir / folders[0] / folder / "a.png")
        flags = "--data", folders[0], "--no-timing", "--json", "--normalization", "signed", "--returns", returns, *flags
        done = cli("profile", "hf:some-org/small", *flags, status=status)
        return done.out and json.loads(done.out)["accuracy"], done.err

    found, said = accuracy(["Sort7", "kind_7", names[9], "kind-3", "neither"])
    assert (found, "such as 'neither'" in said) == (0.5, True)
    assert accuracy(["sort7", "sort8", "sort9", "sort10"], "own.py:best")[0] == 0.25
    assert "about chance" in accuracy(["sort1", "sort2"])[1]
    assert (workdir / "data" / "profiles" / "hf-some-org-small.json").exists()
    assert accuracy(["7", "10"])[0] == 0.5
    assert "names none of the model's classes" in accuracy([f"odd{number:02}" for number in range(30)], status=2)[1]
    found, said = accuracy([f"other{number:02}" for number in range(30)], "top-2", "--class-order", "alphabetical")
    assert (found, "about chance" in said) == (pytest.approx(1 / 30), True)


@pytest.mark.filterwarnings("ignore")
def test_wordnet_ids_and_names_that_two_classes_share():
    pytest.importorskip("timm")
    names = torchvision.models.ResNet18_Weights.DEFAULT.meta["categories"]
    folders = ["n01443537", "n15075141 toilet tissue", "Great_White_Shark"]
    assert numbered_by_name(folders, 1000, names) == dict(zip(folders, (1, 999, 2), strict=True))
    assert numbered_by_name(folders[:2], 1000, ()) == dict(zip(folders, (1, 999), strict=False))
    assert numbered_by_name(folders[:2], 1000, names[::-1]) == {}
    assert numbered_by_name(["crane", "a", "b"], 4, ["crane", "a", "b, c", "crane"]) == {"a": 1, "b": 2}
    names = ["Cardigan, corgi", "cardigan", "Pembroke"]
    assert numbered_by_name(["Cardigan", "cardigan", "pembroke"], 3, names) == {"cardigan": 1, "pembroke": 2}


@torch.no_grad()
def test_torchvisions_pretrained_weights_come_from_its_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    theirs, url = torchvision.models.squeezenet1_1().eval(), torchvision.models.SqueezeNet1_1_Weights.DEFAULT.url
    (tmp_path / "hub" / "checkpoints").mkdir(parents=True)
    torch.save(theirs.state_dict(), tmp_path / "hub" / "checkpoints" / url.rpartition("/")[2])
    subject = profiler.load_model("torchvision:squeezenet1_1", "pretrained")
    torch.testing.assert_close(subject.example.run(subject.model.eval()), subject.example.run(theirs))
    assert (subject.weights, subject.classes[1]) == ("pretrained", "goldfish")
    with pytest.raises(profiler.InputError, match="is for torchvision: and timm:"):
        profiler.load_model("nin", "pretrained")


@torch.no_grad()
@pytest.mark.parametrize("name", ["test_resnet.r160_in1k", "hf-hub:timm/test_resnet.r160_in1k"])
def test_a_timm_tag_or_repository_brings_its_weights(cached, name):
    timm = pytest.importorskip("timm")
    with pytest.raises(profiler.InputError, match="cannot get the pretrained weights"):
        profiler.load_model(f"timm:{name}")
    home = cached.parents[1].rename(cached.parents[2] / "models--timm--test_resnet.r160_in1k")
    theirs = timm.create_model("test_resnet").eval()
    timm.models._hub.save_for_hf(theirs, home / "snapshots" / cached.name, safe_serialization=True)
    subject = profiler.load_model(f"timm:{name}", input_shapes=["3,32,32"])
    assert subject.weights == "pretrained"
    torch.testing.assert_close(subject.example.run(subject.model.eval()), subject.example.run(theirs))


def with_a_training_head():
    def forward(net, x):
        return net.b(net.a(x)) + (net.extra(x) if net.training else 0)

    return Net(forward, a=nn.Linear(3, 3), b=nn.Linear(3, 3), extra=nn.Linear(3, 3, bias=False)), torch.ones(1, 3)


def test_a_weight_may_be_missing_only_if_inference_does_not_read_it(tmp_path):
    state, spec = with_a_training_head()[0].state_dict(), f"{__file__}:with_a_training_head"
    for lacking in ("extra.weight", "b.bias"):
        torch.save({key: x for key, x in state.items() if key != lacking}, tmp_path / f"{lacking}.pt")
    with pytest.warns(profiler.InputWarning, match=r"lacks 'extra\.weight'"):
        subject = profiler.load_model(spec, tmp_path / "extra.weight.pt")
    assert subject.splitter().expected.isfinite().all()
    with pytest.raises(profiler.InputError, match=r"1 keys missing, such as 'b\.bias'"):
        profiler.load_model(spec, tmp_path / "b.bias.pt")


@torch.no_grad()
def test_what_is_returned_sets_the_results_bytes():
    x, scores = pictures(1, 32) / 255, profiler.load_model("nin").model.eval()
    for returns, size_bytes in {"top-3": 3 * 8 + 3 * 4, lambda result: result[:, :2]: 8}.items():
        subject = profiler.load_model("nin", returns=returns)
        assert profiler.profile(subject.model, x, timing=False).result_bytes == size_bytes
    head, tail = profiler.split(profiler.load_model("nin", returns="top-3").model, x, "pool1")
    assert tail(*head(x))["classes"].tolist() == scores(x).topk(3).indices.tolist()


@pytest.mark.parametrize(
    ("returns", "cause"),
    [
        ("next-token", "^--returns next-token needs"),
        ("pooled", "one row, as a classifier does"),
        (lambda result: int(result.argmax()), "must give tensors, not int"),
    ],
)
def test_what_a_classifier_cannot_return_is_refused(returns, cause):
    with pytest.raises(profiler.InputError, match=cause):
        profiler.load_model("nin", returns=returns)


def test_a_size_that_follows_the_photo_is_that_of_most_photos(tmp_path):
    transformers.ViTModel(transformers.ViTConfig(image_size=16, patch_size=8, **SMALL)).save_pretrained(tmp_path / "m")
    transformers.DetrImageProcessor(size={"shortest_edge": 20, "longest_edge": 99}).save_pretrained(tmp_path / "m")
    for name, size in {"a": (80, 40), "b": (30, 90), "c": (40, 120)}.items():
        Image.new("RGB", size).save(tmp_path / f"{name}.png")
    with pytest.warns(profiler.InputWarning, match="pixel_values=3,60,20"):
        assert profiler.load_model(f"hf:{tmp_path / 'm'}", photos=tmp_path).image_shape == (3, 60, 20)
