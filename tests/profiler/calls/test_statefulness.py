"""Halves do not follow a state, so a model whose answers depend on one is refused. No other is."""

from collections import deque

import pytest
import torch
from torch import nn

import profiler
from tests.profiler.nets import Net


def smoothed(net, x):
    return net.out(net.buffer.mul_(0.9).add_(net.stem(x)))


def drifting(net, x):
    net.plain = net.plain + 1e-4 * net.stem(x)
    return net.out(net.stem(x) + net.plain)


def differenced(net, x):
    before, net.last = net.last, net.stem(x)
    return net.out(net.last if before is None else (net.last + before) / 2)


def windowed(net, x):
    net.window.append(net.stem(x))
    return net.out(sum(net.window) / len(net.window))


def every_tenth(net, x):
    net.calls += 1
    return net.out(net.stem(x) * (net.calls % 10 != 0))


def warming_up(net, x):
    return net.out(net.stem(x) * (net.buffer.add_(1) < 1000))


def counting(net, x):
    net.calls += 1
    net.buffer.add_(1)
    return net.out(net.stem(x))


def caching(net, x):
    if net.last is None:
        net.last = torch.arange(8.0)
    return net.out(net.stem(x) + net.last)


def reusing_a_buffer(net, x):
    net.buffer[:, :4] = net.stem(x)[:, :4]
    return net.out(net.buffer)


def model_of(forward):
    model = Net(forward, stem=nn.Linear(4, 8), out=nn.Linear(8, 2), last=None, calls=0, window=deque(maxlen=3))
    model.register_buffer("buffer", torch.zeros(1, 8))
    model.plain = torch.zeros(1, 8)
    return model


@pytest.mark.parametrize(
    ("forward", "name"),
    [
        (smoothed, "buffer"),
        (drifting, "plain"),
        (differenced, "last"),
        (windowed, "window"),
        (every_tenth, "calls"),
        (warming_up, "buffer"),
    ],
)
def test_a_state_that_decides_the_answer_is_refused_but_counted(forward, name):
    model, x = model_of(forward), torch.randn(1, 4)
    with pytest.raises(profiler.InputError, match=f"state between calls, in '{name}'"):
        profiler.Splitter(model, x)
    with pytest.raises(profiler.InputError, match="state between calls"):
        profiler.profile(model, x, timing=False, labelled=[(x, 0)])
    assert profiler.profile(model, x, timing=False).macs in (4 * 8 + 8 * 2, 2 * 4 * 8 + 8 * 2)
    assert (model.calls, len(model.window), model.buffer.any()) == (0, 0, False)


@pytest.mark.parametrize("forward", [counting, caching, reusing_a_buffer])
@torch.no_grad()
def test_a_state_that_changes_no_answer_is_split(forward):
    model = model_of(forward)
    head, tail = profiler.split(model, torch.randn(1, 4), "stem")
    for x in torch.randn(3, 1, 4):
        torch.testing.assert_close(tail(*head(x)), model(x))
