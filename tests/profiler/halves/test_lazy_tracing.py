"""A half holds only its own weights, and can still be traced for other sizes."""

import gc
import io
import weakref

import pytest
import torch
from torch import nn

import profiler
from profiler.halves import lazy_tracing
from tests.profiler.nets import Net, Residual

EXAMPLE, BATCH = torch.randn(1, 4), torch.randn(3, 4)


def chain():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 5000), nn.BatchNorm1d(5000))
    model(torch.randn(9, 4))  # for statistics of its own
    return model.eval().requires_grad_(False)


def saved(half):
    torch.save(half, file := io.BytesIO())
    return file.getvalue()


def loaded(data):
    return torch.load(io.BytesIO(data), weights_only=False)


@pytest.mark.parametrize("kept", [0, 1])
def test_a_half_alone_lets_all_else_go_and_takes_other_sizes(kept):
    halves = profiler.split(model := chain(), EXAMPLE, "2")
    half, others = halves[kept], [weakref.ref(x) for each in (model, halves[1 - kept]) for x in each.parameters()]
    del model, halves
    gc.collect()
    assert not any(each() is not None for each in others)
    middle = chain()[:3](BATCH)
    torch.testing.assert_close(half(middle) if kept else half(BATCH)[0], chain()(BATCH) if kept else middle)


def test_saving_traces_nothing_and_both_halves_trace_once(monkeypatch):
    traces, trace = [], lazy_tracing.DynamicTrace
    monkeypatch.setattr(lazy_tracing, "DynamicTrace", lambda *given: traces.append(1) or trace(*given))
    head, tail = profiler.split(chain(), EXAMPLE, "2")
    files = saved(head), saved(tail)
    assert not traces
    assert len(files[0]) < 8 * 5000 * 4 / 4
    torch.testing.assert_close(tail(*head(BATCH)), chain()(BATCH))
    assert len(traces) == 1
    head, tail = map(loaded, files)
    torch.testing.assert_close(tail(*head(BATCH)), chain()(BATCH))


def test_a_half_that_was_traced_for_other_sizes_opens_again():
    model = Net(lambda net, x: net.b(net.a(x)) + torch.ones(1, x.shape[0]).T, a=nn.Linear(4, 4), b=nn.Linear(4, 2))
    head, tail = profiler.split(model, EXAMPLE, "a")
    assert head.prepare(BATCH)
    head, tail = (loaded(saved(half)) for half in (head, tail))
    torch.testing.assert_close(tail(*head(BATCH)), model(BATCH))


def test_a_saved_half_needs_none_of_the_users_code():
    model, x = Residual().eval(), torch.randn(2, 3, 6, 6)
    files = [saved(half) for half in profiler.split(model, x[:1], "stem")]
    assert not any(b"tests.profiler.nets" in file for file in files)
    head, tail = map(loaded, files)
    torch.testing.assert_close(tail(*head(x)), model(x))


@pytest.mark.parametrize("sign", [1, -1])
def test_code_that_asks_about_a_weight_gets_the_real_one(sign):
    def forward(net, x):
        return net.b(net.a(x * (2 if net.switch[-1] > 0 else 3)))

    switch = sign * torch.cat([-torch.ones(2000), torch.ones(1)])
    model = Net(forward, a=nn.Linear(4, 4), b=nn.Linear(4, 2), switch=switch)
    head, expected = profiler.split(model, EXAMPLE, "a")[0], model.a(BATCH * (2 if sign > 0 else 3)).detach()
    del model
    gc.collect()
    torch.testing.assert_close(head(BATCH)[0], expected)
