"""A row in the table is all that a new codec needs."""

from dataclasses import dataclass

import pytest
import torch
from torch import nn

import profiler
from profiler.codec_registry import CODECS, Learned, Picture, Quantiser, default_encodings, find_codec
from profiler.encodings import codecs
from profiler.encodings.packers import PicturePacker
from profiler.encodings.packing import PACKING_FILE
from splitcore.errors import InputError

PIXELS = torch.randint(256, (1, 3, 12, 12), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)
IMAGE = profiler.Normalization().to_floats(PIXELS)


@dataclass(frozen=True, kw_only=True)
class SquareRootCodec(codecs.LevelCodec):
    def encode(self, tensor):
        return super().encode(tensor.sqrt())

    def decode(self, payload):
        return super().decode(payload).square()


@pytest.fixture
def model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Conv2d(4, 2, 3)).eval()


def test_a_picture_format_is_profiled_split_and_exported(model, monkeypatch, tmp_path):
    monkeypatch.setitem(CODECS, "png-lossless", Picture(lambda _: {"optimize": True}, lossless=True))
    assert "png-lossless" in default_encodings()
    gradient = profiler.Normalization().to_floats(
        torch.arange(144, dtype=torch.uint8).view(12, 12).expand(1, 3, -1, -1)
    )
    profile = profiler.profile(model, gradient, timing=False, encodings="png-lossless")
    assert [(each.name, each.lossless) for each in profile.cuts[0].encodings] == [("png-lossless", True)]

    head, tail = profiler.split(model, IMAGE, "input", encoding="png-lossless")
    (sent,) = head(IMAGE)
    assert sent.numpy().tobytes().startswith(b"\x89PNG")
    torch.testing.assert_close(tail(sent), model(IMAGE))

    profiler.export(model, IMAGE, "input", tmp_path, encoding="png-lossless")
    assert (profiler.Packing.load(tmp_path / PACKING_FILE).unpack([sent])[0] == PIXELS.numpy()).all()


@pytest.mark.parametrize(("bits", "codec", "power"), [(3, "LevelCodec", 1), (6, "SquareRootCodec", 0.5)])
def test_a_quantiser_rounds_to_its_levels(model, monkeypatch, bits, codec, power):
    monkeypatch.setattr(codecs, "SquareRootCodec", SquareRootCodec, raising=False)
    monkeypatch.setitem(CODECS, "new-zstd", Quantiser(bits, codec=codec))
    head, tail = profiler.split(model, IMAGE, "0", encoding="new-zstd")
    warped = model[:2](IMAGE) ** power
    step = warped.max() / (2**bits - 1)
    torch.testing.assert_close(tail(*head(IMAGE)), model[2](((warped / step).round() * step) ** (1 / power)))


def test_a_name_may_have_any_quality_or_size():
    assert find_codec("jpeg-7") is find_codec("jpeg-100") is CODECS["jpeg-QUALITY"]
    assert find_codec("learned-2") == find_codec("learned-12-0a1b2c") == Learned()


@pytest.mark.parametrize("name", ["jpeg-0", "jpeg-101", "jpeg-QUALITY", "jpeg-lossless", "learned", "int8-"])
def test_other_names_are_refused(name):
    with pytest.raises(InputError, match="unknown encoding"):
        find_codec(name)


def test_a_packing_opens_only_the_formats_of_the_table():
    with pytest.raises(InputError, match="no picture format 'eps'"):
        PicturePacker("eps", 90)
