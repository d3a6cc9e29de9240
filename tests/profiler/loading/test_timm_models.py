"""What timm leaves beside its weights says how photos are prepared, and what the classes are."""

import json
import os
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import save_file

import profiler
from profiler.inputs.images import load_images
from profiler.loading import hub

timm = pytest.importorskip("timm")
pytestmark = pytest.mark.filterwarnings("ignore::splitcore.errors.InputWarning")

STATED = {"input_size": [3, 40, 40], "mean": [0.1, 0.2, 0.3], "std": [0.6, 0.7, 0.8], "crop_pct": 0.7}
STATED |= {"interpolation": "nearest"}
BIRDS = ["tern", "auk", "rook"]


@pytest.fixture
def trained(tmp_path):
    """The scores that timm gives the photo in this folder, where its weights are too."""
    model = timm.create_model("test_resnet", num_classes=3).eval()
    save_file(model.state_dict(), tmp_path / "model.safetensors")
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (70, 90, 3), np.uint8)).save(tmp_path / "a.png")
    x = timm.data.create_transform(**STATED)(Image.open(tmp_path / "a.png"))[None]
    return x, model(x)


def configure(folder, **keys):
    config = {"architecture": "test_resnet", "num_classes": 3, "label_names": BIRDS, "pretrained_cfg": STATED}
    (folder / "config.json").write_text(json.dumps(config | keys))


def answer(subject, folder):
    example = subject.with_image(load_images(folder / "a.png"), 0)
    result = example.run(subject.model.eval())
    return example.tensors[0], getattr(result, "logits", result)


@pytest.mark.parametrize(
    ("spec", "weights"),
    [("timm:test_resnet", "."), ("timm:test_resnet", "model.safetensors"), ("timm:local-dir:.", None), ("hf:.", None)],
)
def test_a_folders_config_is_followed(tmp_path, monkeypatch, trained, spec, weights):
    if spec.startswith("hf:"):
        pytest.importorskip("transformers")
    configure(tmp_path)
    monkeypatch.chdir(tmp_path)
    subject = profiler.load_model(spec, weights)
    torch.testing.assert_close(answer(subject, tmp_path), trained)
    assert list(subject.classes) == BIRDS


def test_so_are_the_arguments_of_timms_training_script(tmp_path, trained):
    (tmp_path / "args.yaml").write_text(json.dumps(STATED | {"model": "test_resnet", "img_size": None, "gp": None}))
    torch.testing.assert_close(answer(profiler.load_model("timm:test_resnet", tmp_path), tmp_path), trained)


def test_a_config_for_another_architecture_is_refused(tmp_path, trained):
    configure(tmp_path, architecture="resnet18")
    with pytest.raises(profiler.InputError, match="is for resnet18, not test_resnet"):
        profiler.load_model("timm:test_resnet", tmp_path)


def test_the_hub_is_only_downloaded_from(monkeypatch):
    from huggingface_hub.utils import build_hf_headers

    for name in ("HF_HUB_DISABLE_TELEMETRY", "DISABLE_SAFETENSORS_CONVERSION"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(sys.modules["huggingface_hub.constants"], "HF_HUB_DISABLE_TELEMETRY", False)
    assert "torch/" in build_hf_headers(token=False)["user-agent"]
    profiler.load_model("timm:test_resnet")
    assert "torch/" not in build_hf_headers(token=False)["user-agent"]
    assert os.environ["DISABLE_SAFETENSORS_CONVERSION"] == "1"
    monkeypatch.setenv("DISABLE_SAFETENSORS_CONVERSION", "0")
    hub.only_download()
    assert os.environ["DISABLE_SAFETENSORS_CONVERSION"] == "0"
