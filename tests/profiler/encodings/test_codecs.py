import pytest
import torch

import profiler
from profiler.codec_registry import CODECS
from profiler.encodings.codecs import Codec, LevelCodec, Part
from tests.profiler.nets import Residual


def test_an_image_crosses_as_pixels_and_noise_is_never_rounded():
    pixels = torch.randint(256, (1, 3, 6, 6), dtype=torch.uint8)
    head, _ = profiler.split(Residual(), pixels / 255, "input")
    assert head(pixels / 255)[0].equal(pixels)
    with pytest.raises(profiler.InputError, match="no image"):
        head(torch.randn(1, 3, 6, 6))


@pytest.mark.parametrize("values", [[0.0, 0, 0], [5.0, 5, 5], [-3, 0, 0.01, 7]])
def test_int8_is_within_half_a_step_and_keeps_zero(values):
    tensor = torch.tensor(values)
    codec = Codec(Part(tuple(tensor.shape), tensor.dtype), "int8")
    decoded = codec.decode(iter(codec.encode(tensor)))
    assert not decoded[tensor == 0].any()
    assert (decoded - tensor).abs().max() <= (tensor.max().clamp(min=0) - tensor.min().clamp(max=0)) / 509


@pytest.mark.parametrize(("encoding", "sent_bytes", "error"), [("float16", 60 * 4, 2e-3), ("int8", 60 * 2 + 8, 0.02)])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=str)
def test_a_complex_tensor_is_compressed_as_pairs(encoding, sent_bytes, error, dtype):
    bins = torch.randn(1, 10, 6, dtype=dtype, generator=torch.Generator().manual_seed(0)).mT.conj()
    codec = Codec(Part(tuple(bins.shape), dtype), encoding)
    payload = codec.encode(bins)
    assert sum(tensor.nbytes for tensor in payload) == sum(part.size_bytes for part in codec.parts) == sent_bytes
    torch.testing.assert_close(codec.decode(iter(payload)), bins, rtol=0, atol=error)


@pytest.mark.parametrize("bits", [8, 4, 2])
def test_levels_keep_zero_and_beat_a_grid_over_the_whole_range(bits):
    tensor = torch.empty(1, 4000).exponential_(generator=torch.Generator().manual_seed(0)).sub(0.7).relu()
    codec = LevelCodec(Part((1, 4000), torch.float32), bits=bits, clip_at=CODECS[f"int{bits}-zstd"].clip_at)
    step = tensor.max() / (2**bits - 1)
    values, _ = payload = codec.encode(tensor)
    decoded = codec.decode(iter(payload))
    assert values.max() == 2**bits - 1
    assert not decoded[tensor == 0].any()
    plain_error = ((tensor / step).round() * step - tensor).square().mean()
    assert (decoded - tensor).square().mean() <= {8: 1.001, 4: 1, 2: 0.6}[bits] * plain_error
