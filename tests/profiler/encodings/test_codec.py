import pytest
import torch

import profiler
from profiler.encodings.codec import Codec, Part
from tests.profiler.nets import Residual


def test_an_image_crosses_as_pixels_and_noise_is_never_rounded():
    pixels = torch.randint(256, (1, 3, 6, 6), dtype=torch.uint8)
    head, _ = profiler.split(Residual(), pixels / 255, "input")
    assert head(pixels / 255)[0].equal(pixels)
    with pytest.raises(profiler.InputError, match="no image"):
        head(torch.randn(1, 3, 6, 6))


@pytest.mark.parametrize("values", [[0.0, 0, 0], [5.0, 5, 5], [-3, 0, 0.01, 7], [0, -float("inf"), 0]])
def test_int8_is_within_half_a_step_and_keeps_zero(values):
    tensor = torch.tensor(values)
    codec = Codec(Part(tuple(tensor.shape), tensor.dtype), "int8")
    decoded = codec.decode(iter(codec.encode(tensor)))
    assert not decoded[tensor == 0].any()
    assert (decoded - tensor).abs().max() <= (tensor.max().clamp(min=0) - tensor.min().clamp(max=0)) / 509
