"""Models that branch on their data."""

import pytest
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import profiler
from tests.profiler.nets import Gated, Net, Picker

pytestmark = pytest.mark.filterwarnings("ignore:control flow")


def check_all_cuts(model, example, others):
    profile, splitter = profiler.profile(model, example, timing=False), profiler.Splitter(model, example)
    for cut in profile.cuts:
        head, tail = splitter.split(cut.name)
        if cut is not profile.cuts[-1]:
            assert sum(part.nbytes for part in head(example)) == cut.upload_bytes
        for x in others:
            torch.testing.assert_close(tail(*head(x)), model(x))
    return profile, splitter


def test_a_detector_is_cut_in_its_backbone_which_the_tail_does_not_run():
    model, images = Picker().eval(), torch.randn(4, 1, 3, 8, 8)
    images[3] = -9  # on which it finds nothing
    assert len({len(model(x)["boxes"]) for x in images}) > 2
    profile, splitter = check_all_cuts(model, images[0], images)
    assert profile.macs == 64 * (27 * 4 + 4 * 4 + 4 * 5)
    head, tail = splitter.split("backbone.0")
    payload = head(images[1])
    with FlopCounterMode(display=False) as counter:
        tail(*payload)
    assert ([part.shape for part in payload], counter.get_total_flops()) == ([(1, 4, 8, 8)], 2 * 64 * (16 + 20))


def test_experts_that_are_skipped_when_idle():
    def forward(net, x):
        x = net.stem(x[0])
        choice, total = net.gate(x).argmax(1), torch.zeros_like(x)
        for number, expert in enumerate(net.experts):
            if len(rows := (choice == number).nonzero()[:, 0]):
                total[rows] = expert(x[rows])
        return total

    experts = nn.ModuleList(nn.Linear(4, 4) for _ in range(3))
    model = Net(forward, stem=nn.Linear(4, 4), gate=nn.Linear(4, 3), experts=experts)
    profile, _ = check_all_cuts(model, torch.randn(1, 2, 4), 9 * torch.randn(6, 1, 2, 4))
    assert (profile.macs, [cut.name for cut in profile.cuts[1:3]]) == (2 * (16 + 12 + 16), ["stem", "gate"])


def test_a_tensor_that_only_the_other_branch_reads_crosses_too():
    def forward(net, x):
        early = net.a(x)
        padded = torch.zeros(1, 6)
        padded[:, :4] = net.b(early).relu_()
        if x.sum().item() > 0:
            return padded
        return early * 2

    model = Net(forward, a=nn.Linear(4, 4), b=nn.Linear(4, 4))
    check_all_cuts(model, torch.ones(1, 4), [torch.rand(1, 4), -torch.rand(1, 4)])


def test_a_tensor_that_could_not_be_foreseen_is_an_error_and_no_guess():
    def forward(net, x):
        hidden = iter([net.a(x)])
        return net.b(x) if x.sum() > 0 else next(hidden) + 1

    head, tail = profiler.split(Net(forward, a=nn.Linear(4, 4), b=nn.Linear(4, 4)), torch.ones(1, 4), "sum")
    with pytest.raises(profiler.InputError, match="does not send"):
        tail(*head(-torch.ones(1, 4)))


def test_what_a_branch_rules_out_says_so(tmp_path):
    model, x = Gated(), torch.ones(1, 4)
    with pytest.raises(profiler.InputError, match=r"cannot hold the model's own code.*nets\.py"):
        profiler.export(model, x, "first", tmp_path)
    with pytest.raises(profiler.InputError, match=r"not float32 \[2, 4\]: control flow"):
        profiler.split(model, x, "first")[0](torch.ones(2, 4))
    deeper = Net(lambda net, x: net.b(net.a(x)) if x.sum() > 0 else x, a=nn.Linear(4, 4), b=nn.Linear(4, 4))
    with pytest.raises(profiler.InputError, match="cannot cut at 'a'"):
        profiler.split(deeper, x, "a")


def test_nested_conds_are_counted_as_their_dearest_path():
    def forward(net, x):
        def inner(y):
            return torch.cond(y.max() > 3, lambda z: z @ net.w @ net.w, lambda z: z + 1, (y,))

        return torch.cond(x.sum() > 0, inner, lambda y: y @ net.w, (net.a(x),))

    model = Net(forward, a=nn.Linear(4, 4), w=torch.randn(4, 4))
    splitter, x = profiler.Splitter(model, torch.ones(1, 4)), 50 * torch.rand(1, 4)
    assert sum(layer.macs for layer in splitter.network.layers) == 3 * 16
    head, tail = splitter.split("a")
    torch.testing.assert_close(tail(*head(-x)), model.a(-x) @ model.w)
