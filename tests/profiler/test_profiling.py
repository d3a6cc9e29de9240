import pytest
import torch
from torch import nn

import optimizer
import profiler
from tests.profiler.nets import Net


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


def test_privacy_names_an_input_that_is_read_late():
    class Transcriber(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second, self.embed = nn.Linear(8, 8), nn.Linear(8, 4), nn.Embedding(9, 4)
            self.mix, self.last = nn.Linear(4, 4), nn.Linear(4, 9)

        def forward(self, audio, tokens):
            return self.last(self.mix(self.second(self.first(audio)) + self.embed(tokens)))

    profile = profiler.profile(Transcriber(), (torch.randn(1, 3, 8), torch.tensor([[1, 2, 3]])))
    assert [cut.inputs_sent for cut in profile.cuts[:3]] == [["audio", "tokens"], ["tokens"], ["tokens"]]
    profile.cuts[-2].leakage = {"ssim": 0.1}
    with pytest.warns(profiler.InputWarning, match="from 'first' to .* still needs 'tokens' there"):
        optimizer.advise(profile, profile, optimizer.Conditions(uplink_mbps=1, keep_input_private=True))
