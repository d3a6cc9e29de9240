"""Wrong halves and wrong files are refused, on every route."""

import subprocess
import sys
from collections import namedtuple

import onnxruntime
import pytest
import torch
from torch import nn

import profiler
from profiler.calls.results import difference
from profiler.halves import file_formats
from splitplan.runtime import Client
from tests.profiler.nets import Net
from tests.servers import service_of


def reads_strides(net, x):
    turned = net.a(x).view(2, 3).t() + net.b(x).view(2, 3).t()
    return net.c((turned * net.a(-x).view(3, 2)).as_strided((1, 6), (6, 1))).log_softmax(1)


def test_every_route_refuses_halves_that_are_wrong(tmp_path):
    model, x = Net(reads_strides, a=nn.Linear(3, 6), b=nn.Linear(3, 6), c=nn.Linear(6, 500)), torch.randn(1, 3)
    splitter = profiler.Splitter(model, x, encoding="int8")
    for route in (
        lambda: splitter.split("add"),
        lambda: Client(splitter, "add", "127.0.0.1:1"),
        lambda: service_of(splitter).tails.prepared(("add", "float16")),
        lambda: profiler.export(model, x, "add", tmp_path),
    ):
        with pytest.raises(profiler.InputError, match="do not give the model's output"):
            route()
    splitter.split("input")


def test_an_example_that_hides_the_fault_is_not_the_only_input():
    model = Net(reads_strides, a=nn.Linear(3, 6, bias=False), b=nn.Linear(3, 6, bias=False), c=nn.Linear(6, 5))
    with pytest.raises(profiler.InputError, match="do not give the model's output"):
        profiler.split(model, torch.zeros(1, 3), "add")


@pytest.mark.parametrize("change", [lambda x: x * 1e-9, lambda x: x.softmax(0), lambda x: x / 50 - 7])
def test_the_tolerance_follows_the_values(change):
    x = torch.randn(1000)
    assert difference(change(x + 1e-6), change(x)) is None
    assert difference(change(x + 0.05 * torch.randn(1000)), change(x))
    assert difference(change(x).index_fill(0, torch.tensor(3), torch.nan), change(x))


def logarithm():
    return Net(lambda net, x: (net.a(x).relu() + 1e-9).log() * 1.000001, a=nn.Linear(3, 16))


@pytest.mark.slow
def test_onnx_keeps_a_tiny_constant_and_takes_other_batches(tmp_path):
    model, x = logarithm(), torch.randn(5, 3)
    _, tail = profiler.export(model, x[:1], "input", tmp_path, file_format="onnx")
    (found,) = onnxruntime.InferenceSession(tail).run(None, {"cut_0": x.numpy()})
    torch.testing.assert_close(torch.from_numpy(found), model(x), rtol=1e-4, atol=1e-4)


def test_a_file_with_another_answer_is_not_written_and_its_op_is_named(tmp_path, monkeypatch):
    def saved_with_a_fault(program, *names, convert=file_formats.to_onnx):
        written = convert(program, *names)
        for node in written.model.graph:
            node.op_type = "Sqrt" if node.op_type == "Log" else node.op_type
        return written

    monkeypatch.setattr(file_formats, "to_onnx", saved_with_a_fault)
    (tmp_path / "head.onnx").write_text("earlier")
    with pytest.raises(profiler.InputError, match=r"another answer.*aten\.log"):
        profiler.export(logarithm(), torch.randn(3), "input", tmp_path, file_format="onnx")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("head.onnx", "earlier")]


@pytest.mark.parametrize(
    ("model", "dtype", "op"),
    [(nn.Conv1d(3, 2, 1), torch.bfloat16, "Conv"), (Net(lambda net, x: x.matrix_exp()), torch.float32, "matrix_exp")],
    ids=["refused by the runtime", "unknown to the exporter"],
)
@pytest.mark.slow
def test_an_op_that_onnx_lacks_is_named_in_plain_text(tmp_path, model, dtype, op):
    with pytest.raises(profiler.InputError, match=op) as raised:
        profiler.export(model.to(dtype), torch.randn(3, 3).to(dtype), "input", tmp_path, file_format="onnx")
    assert "\x1b" not in str(raised.value)
    assert not list(tmp_path.iterdir())


def test_an_exported_tail_takes_any_number_of_kept_rows(tmp_path):
    model = Net(lambda net, x: net.b(net.a(x[x[:, 0] > 0])), a=nn.Linear(3, 4), b=nn.Linear(4, 2))
    signs = torch.tensor([[1.0], [-1], [-1], [-1]])
    paths = profiler.export(model, torch.rand(4, 3) * signs, "a", tmp_path)
    head, tail = (torch.export.load(path).module() for path in paths)
    for x in (torch.rand(4, 3), -torch.rand(4, 3), -torch.rand(4, 3) * signs):
        torch.testing.assert_close(tail(*head(x)), model(x))


@pytest.mark.slow
def test_a_tail_needs_no_class_of_the_models(tmp_path):
    pair = namedtuple("Pair", "scores hidden")
    model = Net(lambda net, x: pair(net.b(hidden := net.a(x)), hidden), a=nn.Linear(3, 4), b=nn.Linear(4, 2))
    _, tail = profiler.export(model, torch.randn(3), "a", tmp_path)
    code = "import sys, torch; assert type(torch.export.load(sys.argv[1]).module()(torch.ones(4))) is tuple"
    subprocess.run([sys.executable, "-c", code, tail], check=True)
