import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

import profiler
from profiler.calling.example import Example, tensors_in
from profiler.encodings.codec import ENCODINGS, Codec, Part
from tests.profiler.nets import Net, Residual, Tokens, tokens_example


def check_cuts(model, example, every=1, encoding="float32", tolerance=1e-4):
    profile = profiler.profile(model, example, timing=False, encoding=encoding)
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
def test_cuts_of_real_models(name, every):
    subject = profiler.load_model(name)
    check_cuts(subject.model, subject.example, every)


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
    with pytest.raises(profiler.InputError, match=r"takes float32 \[2, 3, 6, 6\].*not float32 \[1, 3, 6, 6\]"):
        head(torch.randn(1, 3, 6, 6))


def test_an_image_crosses_as_pixels_and_noise_is_never_rounded():
    pixels = torch.randint(256, (1, 3, 6, 6), dtype=torch.uint8)
    head, _ = profiler.split(Residual(), pixels / 255, "input")
    assert head(pixels / 255)[0].equal(pixels)
    with pytest.raises(profiler.InputError, match="no image"):
        head(torch.randn(1, 3, 6, 6))


@pytest.mark.parametrize("values", [[0.0, 0, 0], [5.0, 5, 5], [-3, 0, 0.01, 7], [0, -float("inf"), 0]])
def test_int8_is_within_half_a_step_and_keeps_zero(values):
    tensor = torch.tensor(values)
    codec = Codec(Part(tuple(tensor.shape), tensor.dtype), "int8")
    decoded = codec.decode(iter(codec.encode(tensor)))
    assert not decoded[tensor == 0].any()
    assert (decoded - tensor).abs().max() <= (tensor.max().clamp(min=0) - tensor.min().clamp(max=0)) / 509


def run_onnx(path, tensors):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return session.run(None, {each.name: np.asarray(x) for each, x in zip(session.get_inputs(), tensors, strict=True)})


@pytest.mark.parametrize(
    ("cut", "encoding"), [("input", "float32"), ("out", "float32"), *(("block.0", e) for e in ENCODINGS)]
)
def test_exported_halves_give_the_same_answer(tmp_path, cut, encoding):
    model, x = Residual().eval(), torch.randint(256, (1, 3, 6, 6)) / 255
    head, tail = profiler.split(model, x, cut, encoding=encoding)
    expected = tail(*head(x))
    torch.testing.assert_close(expected, model(x), rtol=0, atol=0.02)

    head_file, tail_file = profiler.export(model, x, cut, tmp_path, encoding=encoding)
    torch.testing.assert_close(
        torch.export.load(tail_file).module()(*torch.export.load(head_file).module()(x)), expected
    )

    head_file, tail_file = profiler.export(model, x, cut, tmp_path, encoding=encoding, file_format="onnx")
    payload = run_onnx(head_file, [x])
    assert [part.nbytes for part in payload] == [part.nbytes for part in head(x)]
    np.testing.assert_allclose(run_onnx(tail_file, payload)[0], expected, atol=1e-3)


def test_keywords_and_dicts_survive_export(tmp_path):
    model, (args, kwargs) = Tokens().eval(), tokens_example()
    head, tail = (
        torch.export.load(path).module() for path in profiler.export(model, args, "embed", tmp_path, kwargs=kwargs)
    )
    torch.testing.assert_close(tail(*head(*args, **kwargs)), model(*args, **kwargs))
