import copy

import numpy as np
import pytest
import torch
from torch import nn

import optimizer
import profiler
from profiler.measuring.calibration import fit_speedup
from tests.profiler.nets import Net, Residual


def test_the_model_and_its_input_are_left_as_they_were():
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


def test_a_cut_that_carries_a_copy_of_the_input_is_not_private():
    model = Net(
        lambda net, x: net.b(torch.cat([x / 2, net.a(x)], 1)).relu() @ net.w,
        a=nn.Linear(4, 4),
        b=nn.Linear(8, 4),
        w=torch.ones(4, 2),
    )
    cuts = profiler.profile(model, torch.randn(1, 4), timing=False).cuts
    assert {cut.name for cut in cuts if not cut.sends_input} == {"b", "matmul"}


def test_accuracy_at_each_cut_sees_what_the_encoding_loses():
    # Class 1 wins by a margin that int8 cannot keep beside the large third feature.
    first, second = nn.Linear(3, 3, bias=False), nn.Linear(3, 2, bias=False)
    first.weight.data, second.weight.data = torch.diag(torch.tensor([1.0, 1, 1000])), torch.eye(2, 3)
    labelled = [(torch.tensor([0.2, 0.9, 1]), 1), (torch.tensor([0.9, 0.2, 1]), 0), (torch.tensor([0.9, 0.2, 1]), 1)]
    profile = profiler.profile(
        nn.Sequential(first, second), torch.ones(1, 3), encoding="int8", labelled=labelled[:2], timing=False
    )
    assert (profile.accuracy, [cut.accuracy for cut in profile.cuts]) == (1, [1, 0.5, 1])
    assert (
        profiler.profile(nn.Sequential(first, second), torch.ones(1, 3), labelled=labelled, timing=False).accuracy
        == 2 / 3
    )


def test_dnn_surgery_takes_a_cut_that_is_no_prefix():
    def forward(net, x):
        return net.a2(net.a1(x)) + net.b2(net.b1(x))

    def wide():
        return nn.Sequential(nn.Linear(2, 3000), nn.ReLU(), nn.Linear(3000, 3000), nn.Linear(3000, 1))

    model = Net(forward, a1=nn.Linear(500, 2), a2=wide(), b1=nn.Linear(500, 2), b2=wide())
    profile = profiler.profile(model, torch.randn(1, 500), timing=False)
    users = {"count": 3, "model": profile, "gflops": 0.1, "keep_input_private": False}
    scenario = optimizer.Scenario(radio={"aps": 1, "subchannels": 3, "uplink_mhz": 0.1}, users=users)
    for solver in ("dnn-surgery", "li-gd-plus"):
        assert {user.cut for user in optimizer.solve(scenario, solver).users} == {"min:a1+b1"}
    assert [cut.sends_input for cut in profile.cuts if cut.name in ("a1", "min:a1+b1")] == [True, False]


def test_a_power_law_is_recovered():
    fit = fit_speedup(10**9, np.array([[0.2], [0.2]]) / np.arange(1, 5) ** 0.7 * [[1.1], [1 / 1.1]])
    assert (fit.unit_gflops, fit.speedup_exponent, fit.max_error) == pytest.approx((5, 0.7, 0.1))
