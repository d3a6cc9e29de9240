"""Values that an encoding cannot hold cross all the same, or are refused."""

import math

import pytest
import torch

import profiler
from profiler.encodings.codecs import Codec, Part
from tests.profiler.nets import Net

pytestmark = pytest.mark.filterwarnings("error::splitcore.errors.InputWarning")

LEVELS = ["int8", "int8-zstd", "int4-zstd", "int2-zstd"]
MOST = torch.finfo(torch.float32).max


def values(*odd, dtype=torch.float32):
    return torch.tensor([[*odd, *torch.linspace(-3, 5, 16 - len(odd)).tolist()]], dtype=dtype)


@pytest.fixture(scope="module")
def cross():
    splitter = profiler.Splitter(Net(lambda net, x: x * 1), values())

    def send(tensor, encoding):
        head, tail = splitter.split("input", encoding)
        return tail(*head(tensor))

    return send


@pytest.mark.parametrize("encoding", ["float16", *LEVELS])
@pytest.mark.parametrize("odd", [[math.nan], [math.inf], [-math.inf], [math.nan, math.inf, -math.inf]], ids=str)
def test_nan_and_infinity_cross_and_spare_the_rest(cross, encoding, odd):
    torch.testing.assert_close(cross(values(*odd), encoding), values(*odd), rtol=0, atol=5.01 / 250, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32], ids=str)
def test_the_largest_float_stays_finite(dtype):
    tensor = values(torch.finfo(dtype).min, torch.finfo(dtype).max, -math.inf, dtype=dtype)
    codec = Codec(Part((1, 16), dtype), "int8")
    torch.testing.assert_close(codec.decode(iter(codec.encode(tensor))), tensor, rtol=0, atol=0.05)


def test_a_mask_in_float16_stays_finite(cross):
    assert cross(values(-MOST), "float16")[0, 0] == -65504


@pytest.mark.parametrize("encoding", LEVELS)
def test_a_mask_is_exact(cross, encoding):
    mask = torch.tensor([[0, -math.inf, -MOST, 0] * 4])
    assert cross(mask, encoding).equal(mask)


def test_a_mask_needs_no_more_than_a_scale_and_a_zero_point():
    """That is all that a server of an earlier release applies."""
    mask = torch.tensor([0, -math.inf, -MOST])
    levels, (scale, zero) = Codec(Part((3,), torch.float32), "int8").encode(mask)
    assert ((levels.float() - zero) * scale).equal(mask)


@pytest.mark.parametrize(
    ("encoding", "odd", "said"),
    [
        ("float16", 1e5, "beyond 65504"),
        ("int8", -2e38, r"beyond 1e\+38"),
        ("int8", -1e9, "most others would cross as zero"),
        ("int4-zstd", -1e4, "most others would cross as zero"),
    ],
)
def test_what_would_be_lost_is_refused(cross, encoding, odd, said):
    with pytest.raises(profiler.InputError, match=said):
        cross(values(odd), encoding)


def test_values_that_are_all_large_are_not_refused(cross):
    torch.testing.assert_close(cross(1e6 * values(), "int8"), 1e6 * values(), rtol=0, atol=8e6 / 509)


def test_an_exported_head_clips_nothing_to_float16(tmp_path):
    head = torch.export.load(
        profiler.export(Net(lambda net, x: x * 1), values(), "input", tmp_path, encoding="float16")[0]
    ).module()
    assert head(values(6e4, -MOST))[0][0, :2].tolist() == [6e4, -65504]
    with pytest.raises(RuntimeError, match="beyond 65504"):
        head(values(7e4))


def test_exported_halves_carry_them_too(tmp_path):
    model = Net(lambda net, x: x * 1)
    paths = profiler.export(model, values(), "input", tmp_path, encoding="int8")
    head, tail = (torch.export.load(path).module() for path in paths)
    for tensor in (values(), values(math.nan, -math.inf, MOST)):
        torch.testing.assert_close(tail(*head(tensor)), tensor, rtol=0, atol=0.021, equal_nan=True)
