"""Other batch sizes and sequence lengths."""

import copy

import pytest
import torch
from torch import nn

import profiler
from tests.profiler.nets import Net


def layers():
    return {"a": nn.Linear(4, 4), "b": nn.Linear(4, 2)}


def test_sizes_that_the_crossing_tensor_does_not_show_cost_no_bytes():
    def forward(net, x):
        pooled = net.a(x + torch.arange(x.shape[1])[:, None]).sum(1)
        return net.b(pooled) / x.shape[1] + torch.ones_like(x)[:, 0, :2]

    model = Net(forward, **layers())
    head, tail = copy.deepcopy(profiler.split(model, torch.randn(1, 5, 4), "a"))
    for batch, length in [(1, 5), (1, 9), (3, 5), (2, 1)]:
        x = torch.randn(batch, length, 4)
        torch.testing.assert_close(tail(*head(x)), model(x))
        assert sum(part.nbytes for part in head(x)) == batch * 16
    with pytest.raises(profiler.InputError, match=r"not float32 \[1, 5, 3\].*\[., ., 4\]"):
        head(torch.randn(1, 5, 3))


def test_a_length_on_the_other_side_of_an_if_is_refused_here_and_in_files(tmp_path):
    model = Net(lambda net, x: net.b(net.a(x)) * (2 if x.shape[1] > 20 else 1), **layers())
    example, short, long = torch.randn(1, 5, 4), torch.randn(2, 20, 4), torch.randn(2, 21, 4)
    head, tail = profiler.split(model, example, "a")
    torch.testing.assert_close(tail(*head(short)), model(short))
    with pytest.raises(profiler.InputError, match=r"holds only if . <= 20"):
        head(long)
    head, tail = (torch.export.load(path).module() for path in profiler.export(model, example, "a", tmp_path))
    torch.testing.assert_close(tail(*head(short[:, :5])), model(short[:, :5]))
    with pytest.raises((AssertionError, RuntimeError), match="5"):
        head(long)


def test_a_batch_of_one_that_the_model_treats_apart_is_refused():
    model = Net(lambda net, x: net.b(net.a(x)) + (1 if x.shape[0] == 1 else 0), **layers())
    head, tail = profiler.split(model, torch.randn(2, 4), "a")
    x = torch.randn(3, 4)
    torch.testing.assert_close(tail(*head(x)), model(x))
    with pytest.raises(profiler.InputError, match="size of 0 or 1"):
        head(x[:1])
