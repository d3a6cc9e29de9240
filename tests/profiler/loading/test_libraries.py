"""Models of torchvision, timm and transformers give those libraries' own answers."""

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from torch import nn

import profiler
from profiler.inputs.images import load_images
from tests.profiler.nets import Net, language_model

pytestmark = pytest.mark.filterwarnings("ignore::splitcore.errors.InputWarning")


@pytest.fixture
def photo(tmp_path):
    picture = Image.fromarray(np.random.default_rng(0).integers(0, 256, (301, 417, 3), np.uint8))
    picture.save(tmp_path / "photo.png")
    return picture, load_images(tmp_path / "photo.png")


@torch.no_grad()
def test_a_fine_tuned_googlenet(tmp_path, photo):
    theirs = torchvision.models.googlenet(num_classes=3, transform_input=True, init_weights=False).eval()
    torch.save(theirs.state_dict(), path := tmp_path / "w.pth")
    with pytest.warns(profiler.InputWarning, match="--no-transform-input"):
        subject = profiler.load_model("torchvision:googlenet", path)
    x = subject.with_image(photo[1], 0).tensors[0]
    torch.testing.assert_close(x, torchvision.models.GoogLeNet_Weights.DEFAULT.transforms()(photo[0])[None])
    x = 1e4 * x[..., :32, :32]  # untrained, it would hardly notice a smaller input
    torch.testing.assert_close(subject.model.eval()(x), theirs(x))
    plain = profiler.load_model("torchvision:googlenet", path, transform_input=False).model.eval()
    assert not plain(x).allclose(theirs(x))


def test_a_models_own_input_is_used_or_pointed_out(tmp_path):
    torch.save(torchvision.models.efficientnet_b1(num_classes=3).state_dict(), tmp_path / "w.pth")
    trained = profiler.load_model("torchvision:efficientnet_b1", tmp_path / "w.pth")
    assert (trained.image_shape, trained.classes) == ((3, 240, 240), ())
    with pytest.warns(profiler.InputWarning, match="pass --input-shape 3,240,240"):
        assert profiler.load_model("torchvision:efficientnet_b1").image_shape == (3, 224, 224)
    assert profiler.load_model("torchvision:mc3_18").example.tensors[0].shape == (1, 3, 16, 112, 112)


@torch.no_grad()
def test_timm(tmp_path, photo):
    timm = pytest.importorskip("timm")
    theirs = timm.create_model("test_resnet", num_classes=4).eval()
    torch.save(theirs.state_dict(), tmp_path / "w.pth")
    subject = profiler.load_model("timm:test_resnet", tmp_path / "w.pth")
    x = timm.data.create_transform(**timm.data.resolve_model_data_config(theirs))(photo[0])[None]
    torch.testing.assert_close(subject.with_image(photo[1], 0).tensors[0], x)
    torch.testing.assert_close(subject.model.eval()(x), theirs(x))
    with pytest.raises(profiler.InputError, match="unknown timm model"):
        profiler.load_model("timm:timm/test_resnet")


@torch.no_grad()
def test_a_hugging_face_folder(tmp_path):
    pytest.importorskip("transformers")
    theirs = language_model(layers=1)
    theirs.save_pretrained(tmp_path, max_shard_size="4KB")
    subject = profiler.load_model(f"hf:{tmp_path}", cached_tokens=4)
    expected = theirs(torch.ones(1, 5, dtype=torch.long)).logits[:, -1:]
    torch.testing.assert_close(subject.example.run(subject.model).logits, expected, rtol=1e-4, atol=1e-4)
    config = (tmp_path / "config.json").read_text()
    (tmp_path / "config.json").write_text(config.replace('"num_hidden_layers": 1', '"num_hidden_layers": 2'))
    with pytest.raises(profiler.InputError, match="keys missing"):
        profiler.load_model(f"hf:{tmp_path}")
    language_model(layers=2).save_pretrained(tmp_path / "deeper")
    (tmp_path / "deeper" / "config.json").write_text(config)
    with pytest.raises(profiler.InputError, match=r"do not fit config\.json: .*\.1\."):
        profiler.load_model(f"hf:{tmp_path / 'deeper'}")
    with pytest.raises(profiler.InputError, match="expected a folder"):
        profiler.load_model("hf:./some-owner/some-model")


def test_a_program_with_a_batch_built_in_is_costed_for_one_sample(tmp_path):
    model = Net(lambda net, x: net.b(net.a(x).view(len(x), -1)), a=nn.Conv2d(3, 2, 1), b=nn.Linear(32, 5))
    torch.export.save(torch.export.export(model, (torch.zeros(4, 3, 4, 4),)), tmp_path / "m.pt2")
    subject = profiler.load_model(str(tmp_path / "m.pt2"), normalization="unit")
    x = subject.example.tensors[0][:1]
    labelled = [(x, int(model(x).argmax()))]
    found = profiler.profile(subject.model, subject.example, timing=False, labelled=labelled)
    assert (found.macs, found.result_bytes, found.accuracy) == (32 * 3 + 32 * 5, 20, 1)
    assert [cut.upload_bytes for cut in found.cuts] == [48, 128, 0]


def test_a_first_dimension_that_is_no_batch_is_not_divided():
    model = Net(lambda net, x: net.a(x.view(4, 3)).softmax(0), a=nn.Linear(3, 2))
    assert profiler.profile(model, torch.ones(4, 3), timing=False).macs == 4 * 6


@pytest.mark.filterwarnings("ignore")
def test_a_quantized_model_is_told_what_to_do():
    model = torch.ao.quantization.quantize_dynamic(nn.Sequential(nn.Linear(3, 2)))
    with pytest.raises(profiler.InputError, match=r"is quantized .* the float model"):
        profiler.profile(model, torch.ones(1, 3))
