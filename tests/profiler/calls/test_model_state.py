import copy

import pytest
import torch
from torch import nn

import profiler
from tests.profiler.nets import Net, Residual


@pytest.fixture
def two_threads():
    """A test worker starts with one, and then a count that is left at one would pass for restored."""
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_the_model_and_its_input_are_left_as_they_were(two_threads):
    model, x = nn.Sequential(nn.ReLU(inplace=True), Residual()), torch.randn(1, 3, 6, 6)
    model[1].drop.eval()
    before, modes, given = copy.deepcopy(model.state_dict()), [each.training for each in model.modules()], x.clone()
    random_state, threads = torch.get_rng_state(), torch.get_num_threads()
    profile = profiler.profile(model, x, threads=1)
    profiler.split(model, x, "1.stem")
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert [each.training for each in model.modules()] == modes
    assert all(parameter.requires_grad for parameter in model.parameters())
    assert x.equal(given)
    assert torch.get_rng_state().equal(random_state)
    assert (torch.get_num_threads(), profile.host.threads) == (threads, 1)
    assert all(layer.time_ms > 0 for layer in profile.layers)
    assert profile.cuts[-1].device_time_ms == pytest.approx(profile.timing.layer_sum_ms)


def test_state_that_a_forward_pass_changes_is_put_back():
    def forward(net, tokens):
        net.cache = torch.cat([net.cache, net.embed(tokens)], 1)
        return net.out(net.cache) + net.positions

    model = Net(forward, embed=nn.Embedding(9, 4, max_norm=0.5), out=nn.Linear(4, 2))
    model.cache = cache = torch.zeros(1, 1, 4)
    model.register_buffer("positions", torch.arange(2.0).expand(4, 2))
    weight = model.embed.weight.clone()
    assert profiler.profile(model, torch.tensor([[1, 2, 3]]), timing=False).macs == 4 * 8
    assert model.cache is cache
    assert model.embed.weight.equal(weight)
