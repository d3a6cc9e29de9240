"""Real weights from the hub, against each library's own answer. It downloads them, so only `make zoo` runs this."""

import numpy as np
import pytest
import timm
import torch
import transformers
from PIL import Image

import profiler
from profiler.calls.example import Example
from profiler.inputs.images import load_images
from tests.helpers import SHARED, needs_shared

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def photo(tmp_path):
    blobs = Image.fromarray(np.random.default_rng(0).integers(0, 256, (12, 16, 3), np.uint8))
    blobs.resize((400, 300), Image.Resampling.BICUBIC).save(tmp_path / "a.png")
    return tmp_path / "a.png"


@torch.no_grad()
def through_the_middle(subject, example):
    splitter = subject.splitter()
    head, tail = splitter.split(splitter.cuts[len(splitter.cuts) // 2])
    return tail(*example.run(head))


def on_photo(spec, photo, *arguments, **keys):
    subject = profiler.load_model(spec, *arguments, photos=photo, **keys)
    return subject, through_the_middle(subject, subject.with_image(load_images(photo), 0))


@torch.no_grad()
def test_timm(photo):
    theirs = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    wanted = theirs(timm.data.create_transform(**timm.data.resolve_model_data_config(theirs))(Image.open(photo))[None])
    torch.testing.assert_close(on_photo("timm:resnet18.a1_in1k", photo, "pretrained")[1], wanted, rtol=1e-3, atol=1e-3)


def test_a_classifiers_top_classes(photo):
    wanted = transformers.pipeline("image-classification", "microsoft/resnet-50")(str(photo), top_k=3)
    subject, found = on_photo("hf:microsoft/resnet-50", photo, returns="top-3")
    assert [subject.classes[index] for index in found["classes"][0]] == [each["label"] for each in wanted]
    assert found["scores"][0].tolist() == pytest.approx([each["score"] for each in wanted], rel=0.02)


def test_an_embedding(photo):
    wanted = transformers.pipeline("image-feature-extraction", "facebook/dinov2-small", pool=True)(str(photo))
    found = on_photo("hf:facebook/dinov2-small", photo, returns="pooled")[1]["embedding"]
    torch.testing.assert_close(found, torch.tensor(wanted), rtol=0.01, atol=0.01)


@needs_shared
def test_a_detectors_boxes():
    photo = min((SHARED / "photos" / "scenes").rglob("*.jpg"))
    wanted = transformers.pipeline("object-detection", "facebook/detr-resnet-50")(str(photo), threshold=0.9)
    subject, found = on_photo("hf:facebook/detr-resnet-50", photo, returns="boxes")
    kept = found["scores"][0] > 0.9
    assert wanted
    assert [subject.classes[index] for index in found["labels"][0, kept]] == [each["label"] for each in wanted]
    corners = found["boxes"][0, kept] * torch.tensor(Image.open(photo).size * 2)
    torch.testing.assert_close(corners, torch.tensor([[*x["box"].values()] for x in wanted]).float(), rtol=0, atol=1.5)


@torch.no_grad()
def test_the_next_tokens_from_a_tokenizers_output():
    name = "distilbert/distilgpt2"
    prompt = transformers.AutoTokenizer.from_pretrained(name)("The edge of the network is", return_tensors="pt")
    theirs = transformers.AutoModelForCausalLM.from_pretrained(name)
    wanted = theirs.generate(**prompt, max_new_tokens=8, do_sample=False)[0, -8:].tolist()
    head, tail = profiler.load_model(f"hf:{name}", returns="next-token").splitter().split("transformer.h.2")
    results = [tail(*head(prompt))]
    while len(results) < 8:
        results.append(tail(*head(input_ids=results[-1]["token"], past_key_values=results[-1]["past_key_values"])))
    assert [int(each["token"]) for each in results] == wanted


@pytest.mark.parametrize(
    ("name", "kind"),
    [("facebook/wav2vec2-base-960h", "AutoModelForCTC"), ("openai/whisper-tiny", "AutoModelForSpeechSeq2Seq")],
)
@torch.no_grad()
def test_speech(name, kind):
    subject, theirs = profiler.load_model(f"hf:{name}"), getattr(transformers, kind).from_pretrained(name)
    found = through_the_middle(subject, Example.of(subject.example)).logits
    torch.testing.assert_close(found, subject.example.run(theirs).logits, rtol=1e-3, atol=1e-2)
