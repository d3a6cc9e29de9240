"""Which engine runs, that onnxruntime gives the model's answers, and that its batches keep requests apart."""

import json

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnxscript import ir
from torch import nn

import optimizer
import profiler
from profiler.halves import file_formats
from profiler.halves.lru_cache import LruCache
from profiler.halves.onnx_batching import allow_batches
from splitplan.runtime import Client, serialization, time_batches
from splitplan.server import model_engines
from splitplan.server.model_engines import model_engine
from splitplan.server.tails import ServedTail
from tests.profiler.nets import Net
from tests.servers import served_tail, serving
from tests.splitplan.server.test_batching import assert_answers, tagger, tokens

MODEL = f"{__file__}:residual"


def residual():
    def run(net, x):
        y = net.a(x).relu()
        y = net.d(net.c(net.norm(net.b(y)).relu()) + y)
        return {"scores": net.out(y.mean((2, 3))).softmax(1), "map": y}

    torch.manual_seed(0)
    layers = {name: nn.Conv2d(4, 4, 3, padding=1) for name in "abcd"}
    return Net(run, **layers, norm=nn.BatchNorm2d(4), out=nn.Linear(4, 3)).eval(), torch.randn(1, 4, 6, 6)


@pytest.fixture(autouse=True)
def default_engine(monkeypatch):
    monkeypatch.setenv("SPLITPLAN_ENGINE", "")


@pytest.mark.parametrize(
    ("shape", "body", "batches"),
    [
        ("1,2,4", "t = Relu(x) y = Add(t, w)", True),
        ("1,4,2", "y = Transpose<perm=[0,2,1]>(x)", True),
        ("1,8", "s = Constant<value=int64[2]{1,8}>() y = Reshape(x, s)", True),
        ("1,2,4", "y = Softmax<axis=-2>(x)", True),
        ("1,2,4", "y = Softmax<axis=-3>(x)", False),
        ("1,1,4", "a = Constant<value=int64[1]{1}>() y = ReduceSum(x, a)", True),
        ("1,1,4", "a = Constant<value=int64[2]{0,1}>() y = ReduceSum(x, a)", False),
        ("1,1,1", "y = ReduceMax(x)", False),
        ("1,2,4", "a = Constant<value=int64{0}>() y = CumSum(x, a)", False),
        ("1,1,8", "t = Flatten(x) a = Constant<value=int64[1]{1}>() u = Unsqueeze(t, a) y = Add(u, t)", False),
        ("1,1,8", "s = Constant<value=int64[3]{1,1,8}>() t = Reshape(x, s) y = Transpose<perm=[1,0,2]>(t)", False),
        ("1,2,4", "i = Constant<value=int64[1]{0}>() y = Gather(x, i)", False),
    ],
)
def test_only_graphs_that_keep_rows_apart_are_batched(shape, body, batches):
    header = '<ir_version: 10, opset_import: ["": 20]>'
    text = f"{header} g (float[1,2,4] x) => (float[{shape}] y) <float[4] w = {{1,2,3,4}}> {{{body}}}"
    proto = onnx.shape_inference.infer_shapes(onnx.parser.parse_model(text), strict_mode=True)
    one, model = onnxruntime.InferenceSession(proto.SerializeToString()), ir.from_proto(proto)
    assert allow_batches(model.graph) == batches
    if batches:
        rows = np.random.default_rng(0).standard_normal((3, 2, 4), np.float32)
        (found,) = onnxruntime.InferenceSession(ir.to_proto(model).SerializeToString()).run(None, {"x": rows})
        np.testing.assert_allclose(found, [one.run(None, {"x": row[None]})[0][0] for row in rows], rtol=1e-6)


@pytest.mark.slow
@torch.no_grad()
def test_every_cut_gives_the_models_answers_from_shared_stages(monkeypatch):
    model, example = residual()
    splitter, inputs = profiler.Splitter(model, example), torch.randn(3, *example.shape)
    engine = model_engine(splitter, None, "cpu", 1)
    assert (engine.name, len(engine.tails.stages) > 1) == ("onnxruntime", True)
    for cut in splitter.cuts[:-1]:
        served, head = ServedTail(engine.tail(cut, "float32", LruCache())), splitter.split(cut)[0]
        own = [stage for stage in served.tail._stages if stage not in engine.tails.stages]
        assert served.batches
        assert len(own) <= 1
        assert engine.tail(cut, "int8", LruCache())._stages == served.tail._stages
        larger = torch.randn(2, 4, 6, 6)
        found = served.answers([serialization.pack(head(x)) for x in inputs])
        found += served.answers([serialization.pack(head(larger))], resized=True)
        for x, body in zip([*inputs, larger], found, strict=True):
            torch.testing.assert_close(serialization.unpack(body), list(model(x).values()))


@pytest.mark.slow
@torch.no_grad()
def test_a_model_that_mixes_its_batch_is_not_mixed_up_and_a_bad_request_fails_alone():
    model, example = tagger()
    served = served_tail(profiler.Splitter(model, example), engine="onnxruntime")
    bad, *found = served.answers([serialization.pack([tokens(first)]) for first in (99, 0, 1, 2)])
    assert "the tail failed" in str(bad)
    for first, body in enumerate(found):
        assert_answers(body, model, tokens(first))


@pytest.mark.slow
def test_torch_runs_what_does_not_export_or_agree_unless_onnxruntime_was_asked_for(monkeypatch):
    def with_a_fault(*arguments, convert=file_formats.to_onnx):
        for node in (written := convert(*arguments)).model.graph:
            node.op_type = "Abs" if node.op_type == "Relu" else node.op_type
        return written

    monkeypatch.setattr(file_formats, "to_onnx", with_a_fault)
    branching = Net(lambda net, x: net.out(x) if x.sum() > 0 else net.out(-x), out=nn.Linear(4, 2)), torch.ones(1, 4)
    for made, cause in ((residual(), "differ from torch's"), (branching, "branches on its data")):
        engine = model_engine(splitter := profiler.Splitter(*made), None, "cpu", 1)
        assert (engine.name, cause in engine.remark) == ("torch", True)
    with pytest.raises(profiler.InputError, match=r"branches on its data.*--engine torch"):
        model_engine(splitter, "onnxruntime", "cpu", 1)
    assert profiler.profile(*residual()).host.engine == "torch"


@pytest.mark.slow
def test_a_profile_has_the_times_of_the_engine_that_the_server_takes(cli):
    made = optimizer.Profile.parse(json.loads(cli("profile", MODEL, "--out", "p.json", "--json").out))
    for layer in made.layers:
        assert layer.server_ms > 0
        layer.server_ms = 1000
    link = optimizer.Conditions(uplink_mbps=1e6, downlink_mbps=1e6)
    ranking = {each.cut: each for each in optimizer.advise(made, None, link).ranking}
    assert ranking["input"].edge_ms == pytest.approx(1000 * len(made.layers), abs=5)
    assert ranking[made.cuts[-1].name].device_ms == pytest.approx(made.timing.model_ms)
    scenario = optimizer.Scenario(users={"count": 1, "model": made}, edge={"measured": True})
    assert optimizer.build_problem(scenario).unit_s[0, 0] == pytest.approx(len(made.layers))
    splitter = profiler.Splitter(*residual())
    with serving(MODEL) as server, Client(splitter, "b", server.address, timeout_s=60) as client:
        assert made.host.engine == client.server_engine == "onnxruntime"
        assert " with onnxruntime on " in server.first_line
        made.host.engine = "torch"
        with pytest.raises(profiler.InputError, match="times of torch, and the server runs onnxruntime"):
            time_batches(splitter, made, server.address)


@torch.no_grad()
def test_on_an_accelerator_tails_share_their_weights_and_are_waited_for(monkeypatch):
    """The meta device stands in for a GPU: it refuses a tensor that was left on the CPU."""
    splitter, waited = profiler.Splitter(*residual()), []
    with pytest.raises(profiler.InputError, match="not available here"):
        model_engine(splitter, None, "cuda:99", 1)
    monkeypatch.setattr(model_engines, "find_device", torch.device)
    monkeypatch.setattr(model_engines, "synchronise", waited.append)
    engine = model_engine(splitter, None, "meta", 1)
    first, second = (engine.tail(cut, "int8", LruCache()) for cut in ("a", "b"))
    outputs = first.predict([first.decode(first.example(), False)], False)
    assert (engine.name, waited) == ("torch", [torch.device("meta")])
    assert [(x.device.type, x.shape) for x in outputs[0]] == [("meta", (1, 3)), ("meta", (1, 4, 6, 6))]
    assert set(map(id, second._body.parameters())) < set(map(id, first._body.parameters()))
    with pytest.raises(profiler.InputError, match="on the CPU alone"):
        model_engine(splitter, "onnxruntime", "meta", 1)
