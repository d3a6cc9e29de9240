import av
import numpy as np
import pytest

from profiler.encodings import h264
from splitcore.errors import InputError
from tests.clips import picture


def pixels(number, channels=3, height=64, width=96):
    return picture(number, width, height).transpose(2, 0, 1)[None, :channels].copy()


@pytest.mark.parametrize("shape", [(3, 64, 96), (3, 63, 95), (1, 50, 70)])
def test_each_frame_comes_back_at_once(shape):
    encoder, decoder, coded = h264.Encoder((1, *shape), 18, 10), h264.Decoder((1, *shape)), []
    for number in range(8):
        coded.append(h264.CodedFrame.from_bytes(encoder.encode(pixels(number, *shape)).to_bytes()))
        found = decoder.decode(coded[-1]).astype(int)
        assert np.abs(found - pixels(number, *shape)).mean() < 3
        assert np.abs(found - pixels(number, *shape)).max() < 60
    assert [each.is_key for each in coded] == [True] + 7 * [False]
    assert len(coded[0].data) > 3 * len(coded[-1].data)


def test_another_encoder_can_be_named():
    coded = h264.Encoder((1, 3, 64, 96), 10, 10, "libx264rgb").encode(pixels(0))
    assert np.abs(h264.Decoder((1, 3, 64, 96)).decode(coded).astype(int) - pixels(0)).mean() < 2
    with pytest.raises(InputError, match=r"unknown H.264 encoder 'mpeg4'.*libx264"):
        h264.Encoder((1, 3, 64, 96), 10, 10, "mpeg4")


def test_a_frame_without_its_references_or_with_damage_is_refused():
    encoder, decoder = h264.Encoder((1, 3, 64, 96), 18, 10), h264.Decoder((1, 3, 64, 96))
    first, second, third = (encoder.encode(pixels(number)) for number in range(3))
    for refused in (second, second._replace(number=0), first._replace(data=first.data[:-200])):
        with pytest.raises(InputError):
            h264.Decoder((1, 3, 64, 96)).decode(refused)
    decoder.decode(first)
    with pytest.raises(InputError, match="needs frames"):
        decoder.decode(third)
    with pytest.raises(InputError, match="checksum"):
        h264.CodedFrame.from_bytes(b"\1" + second.to_bytes()[1:-1])


@pytest.mark.parametrize(("height", "width"), [(64, 112), (1088, 1920)])
def test_a_larger_picture_is_refused_before_it_is_decoded(monkeypatch, height, width):
    coded = h264.Encoder((1, 3, height, width), 40, 10).encode(np.zeros((1, 3, height, width), np.uint8))
    monkeypatch.setattr(av, "Packet", None)
    with pytest.raises(InputError, match=f"claims a picture of {width}x{height} pixels, not 96x64"):
        h264.Decoder((1, 3, 64, 96)).decode(coded)
