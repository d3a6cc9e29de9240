import pytest
import torch
from torch import nn

import profiler
from profiler.calls.example import Example, tensors_in
from tests.profiler.nets import Net, Residual, Tokens, tokens_example
from tests.profiler.real_models import profiled


def check_cuts(model, example, every=1, encoding="float32", tolerance=1e-4, profile=None):
    profile = profile or profiler.profile(model, example, timing=False, encoding=encoding)
    splitter = profiler.Splitter(model, example, encoding=encoding)
    with torch.no_grad():
        expected = example.run(model.eval())
    for cut in profile.cuts[::every]:
        head, tail = splitter.split(cut.name)
        payload = example.run(head)
        if cut is not profile.cuts[-1]:
            assert sum(part.untyped_storage().nbytes() for part in payload) == cut.upload_bytes, cut.name
            payload = [torch.from_numpy(part.numpy().copy()) for part in payload]
        scale = max(tensor.abs().max().item() for tensor in tensors_in(expected))
        torch.testing.assert_close(tail(*payload), expected, rtol=0, atol=tolerance * scale)
        held = {tensor.data_ptr(): tensor.nbytes for tensor in head.state_dict().values()}
        assert sum(held.values()) == cut.head_bytes
    return profile


@pytest.mark.parametrize(("name", "every"), [("nin", 1), ("yolov2-tiny", 1), ("vgg16", 1), ("torchvision:resnet18", 4)])
@pytest.mark.slow
def test_cuts_of_real_models(name, every):
    subject, profile = profiled(name)
    check_cuts(subject.model, subject.example, every, profile=profile)


@pytest.mark.parametrize(("encoding", "tolerance"), [("float32", 1e-5), ("float16", 2e-3), ("int8", 5e-2)])
def test_cuts_of_graphs_in_each_encoding(encoding, tolerance):
    check_cuts(Residual(), Example.of(torch.randn(1, 3, 6, 6)), 1, encoding, tolerance)
    check_cuts(Tokens(), Example.of(*tokens_example()), 1, encoding, tolerance)


def write_through_a_view(net, x):
    y = net.a(x)
    y[:, :2].mul_(3)
    return net.b(y)


@pytest.mark.parametrize(
    "forward",
    [
        write_through_a_view,
        lambda net, x: net.b(net.a(x).view(1, 2, 2).transpose(1, 2).softmax(1).transpose(1, 2).reshape(1, 4)),
        lambda net, x: net.b(net.a(x)[x > 0].sum() * x),
        lambda net, x: (x, net.b(net.a(x))),
        lambda net, x: net.b(torch.cat(net.a(x).chunk(2, 1)[::-1], 1)) + x.max(1).values,
    ],
)
def test_cuts_of_awkward_graphs(forward):
    check_cuts(Net(forward, a=nn.Linear(4, 4), b=nn.Linear(4, 4)), Example.of(torch.tensor([[1.0, -2, 3, 4]])))


def test_sizes_and_views_of_a_sent_tensor_do_not_cross():
    def forward(net, x):
        y = net.a(x)
        return net.c(net.b(y.view(2, 2)).view(1, 4) + y) + torch.ones_like(x)[:, :4]

    model = Net(forward, a=nn.Linear(50, 4), b=nn.Linear(2, 2), c=nn.Linear(4, 4))
    assert check_cuts(model, Example.of(torch.randn(1, 50))).cuts[1].upload_bytes == 16


def test_each_half_holds_only_its_own_weights():
    head, tail = profiler.split(Residual(), torch.randn(2, 3, 6, 6), "block")
    modules = [{name.split(".")[2] for name in half.state_dict()} for half in (head, tail)]
    assert modules == [{"stem", "block"}, {"out"}]
    with pytest.raises(profiler.InputError, match=r"takes float32 \[2, 3, 6, 6\].*not float64 \[2, 3, 6, 6\]"):
        head(torch.randn(2, 3, 6, 6).double())
