"""A photo becomes what the model's own library makes of it, in torch and in a bundle."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image, ImageOps
from torch import nn
from torchvision.transforms.functional import to_tensor

import profiler
from profiler.inputs.images import Images
from profiler.inputs.pictures import Framing
from profiler.loading import timm_models, torchvision_models
from profiler.loading.preprocessing import LibraryTransform
from splitplan.runtime import write_bundle

timm, transformers = pytest.importorskip("timm"), pytest.importorskip("transformers")
pytestmark = pytest.mark.filterwarnings("ignore:.* is taken (as with|at)", "ignore:.* gets its own input size")

PROCESSORS = {
    "MobileViT": {},
    "Levit": {},
    "EfficientNet": {},
    "ConvNext": {"size": {"shortest_edge": 384}},
    "CLIP": {},
    "DeiT": {},
    "ViT": {"do_rescale": False, "do_normalize": False},
}


def photo(width=431, height=290):
    blobs = Image.fromarray(np.random.default_rng(1).integers(0, 256, (19, 27, 3), np.uint8))
    return blobs.resize((width, height), Image.Resampling.BICUBIC)


def prepared(subject, picture):
    return subject.with_image(Images("photos", np.asarray(picture).transpose(2, 0, 1)[None]), 0).tensors[0]


def assert_as_the_library(subject, transform):
    """Also without the library, which is how a bundle does it."""
    level = 1 / 255 / min(subject.image.std)
    for picture in (*(photo(width, 256) for width in range(400, 405)), photo(305, 398)):
        torch.testing.assert_close(prepared(subject, picture)[0], transform(picture).float(), rtol=0, atol=level / 20)
        alone = prepared(replace(subject, framing=replace(subject.framing, library=None)), picture)
        assert (alone[0] - transform(picture)).abs().mean() < level / 2


@pytest.fixture
def folder(tmp_path):
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1], num_labels=2)
    transformers.ResNetForImageClassification(config).save_pretrained(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", PROCESSORS)
def test_hugging_face(folder, name):
    (processor := getattr(transformers, f"{name}ImageProcessor")(**PROCESSORS[name])).save_pretrained(folder)
    assert_as_the_library(profiler.load_model(f"hf:{folder}"), lambda x: processor(x).pixel_values[0])


def test_a_processor_that_was_saved_with_a_tokenizer(folder):
    processor = transformers.CLIPImageProcessor(size={"shortest_edge": 48}, crop_size=40)
    (folder / "processor_config.json").write_text(f'{{"image_processor": {processor.to_json_string()}}}')
    assert_as_the_library(profiler.load_model(f"hf:{folder}"), lambda x: processor(x).pixel_values[0])


def test_a_processor_whose_size_follows_the_photo(folder):
    (processor := transformers.DetrImageProcessor(size={"shortest_edge": 60, "longest_edge": 99})).save_pretrained(
        folder
    )
    for shapes, picture in (([], photo(400, 300)), (["pixel_values=3,90,60"], photo(200, 300))):
        subject = profiler.load_model(f"hf:{folder}", input_shapes=shapes)
        torch.testing.assert_close(prepared(subject, picture)[0], processor(picture).pixel_values[0])
    with pytest.raises(profiler.InputError, match="431x290 pixels does not fit"):
        prepared(subject, photo())


def test_a_processor_that_needs_its_own_code_takes_photos_only_as_stated(folder):
    keys = {"image_processor_type": "Mine", "auto_map": {"AutoImageProcessor": "mine.Mine"}, "size": 40}
    (folder / "preprocessor_config.json").write_text(json.dumps(keys | {"image_mean": [0.1], "image_std": [0.2]}))
    (folder / "mine.py").write_text("raise SystemExit")
    with pytest.raises(profiler.InputError, match=r"image processor cannot be used.*--normalization"):
        prepared(profiler.load_model(f"hf:{folder}"), photo())
    stated = profiler.load_model(f"hf:{folder}", normalization="unit")
    torch.testing.assert_close(prepared(stated, photo(40, 40))[0], to_tensor(photo(40, 40)))


def test_a_processor_that_makes_no_single_picture_takes_no_photos(folder):
    transformers.PaddleOCRVLImageProcessor(min_pixels=784, max_pixels=784).save_pretrained(folder)
    with pytest.raises(profiler.InputError, match=r"cuts a photo into \d+ pieces"):
        prepared(profiler.load_model(f"hf:{folder}", input_shapes=["pixel_values=3,8,8"]), photo())
    stretching = LibraryTransform.tried(lambda x: (y := to_tensor(x)) + 9 * (y - y.mean()), profiler.Normalization())
    with pytest.raises(profiler.InputError, match="no pixels stand for"):
        stretching(photo(), 431, 290)


def test_torchvision_with_a_mean_of_its_own(monkeypatch):
    monkeypatch.setattr(torchvision.models, "get_model", lambda *_, **__: nn.Flatten())  # the real one has 120M weights
    subject = profiler.load_model("torchvision:efficientnet_v2_l", input_shapes=["3,480,480"])
    assert_as_the_library(subject, torchvision.models.EfficientNet_V2_L_Weights.DEFAULT.transforms())
    assert torchvision_models.build("resnet18", None, None, None).framing == Framing(224, 256)


@pytest.mark.parametrize("share", [0.9, 1.15])
@pytest.mark.parametrize("mode", ["center", "squash", "border"])
def test_timm(monkeypatch, mode, share):
    data = timm.data.resolve_model_data_config(timm.create_model("test_resnet")) | {
        "crop_mode": mode,
        "crop_pct": share,
    }
    monkeypatch.setattr(timm.data, "resolve_data_config", lambda *_: data)
    assert_as_the_library(profiler.load_model("timm:test_resnet"), timm.data.create_transform(**data))
    assert timm_models.build("test_resnet", None, None).framing.library


@pytest.mark.slow
def test_a_bundle_is_checked_against_the_library_and_takes_open_pictures_as_files(tmp_path):
    noise = torch.randint(256, (1, 3, 16, 16)) / 255
    splitter = profiler.Splitter(nn.Sequential(nn.Conv2d(3, 1, 8, 8)), noise, image=profiler.Normalization())
    mirroring = Framing(16, 16, library=lambda picture, *size: ImageOps.mirror(picture).resize(size))
    with pytest.raises(profiler.InputError, match="cannot prepare photos as the model's library does"):
        write_bundle(splitter, tmp_path / "b", framing=mirroring).preprocess(photo())
    bundle = write_bundle(splitter, tmp_path / "b", framing=Framing(16, 20, bgr=True))
    assert bundle.framing == Framing(16, 20, bgr=True)
    assert "crops_down" not in (tmp_path / "b" / "bundle.json").read_text()
    (exif := Image.Exif())[0x0112] = 6  # to be shown a quarter turn clockwise
    photo().save(tmp_path / "turned.png", exif=exif)
    Image.fromarray(np.asarray(grey := photo().convert("L")) * np.uint16(257)).save(tmp_path / "deep.png")
    for name, shown in (("turned.png", photo().rotate(-90, expand=True)), ("deep.png", grey)):
        with Image.open(tmp_path / name) as opened:
            np.testing.assert_array_equal(bundle.preprocess(opened), bundle.preprocess(np.asarray(shown)))
