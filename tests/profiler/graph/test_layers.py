import runpy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torchvision.ops import deform_conv2d

import profiler
from tests.helpers import ROOT, SHARED, needs_shared
from tests.profiler.nets import Gated, Net, Residual, Tokens, tokens_example
from tests.profiler.real_models import profiled

R = torch.randn


def counted(model, example, **options):
    return profiler.profile(model, example, timing=False, **options)


def recurrent(module):
    return Net(lambda net, x: net.rnn(x)[0], rnn=module)


def either(net, x):
    return torch.cond(x.sum() > 0, lambda x: x @ net.w @ net.w, lambda x: x @ net.w, (x,))


CASES = {
    "strided dilated conv1d": (lambda: nn.Conv1d(4, 6, 3, stride=2, dilation=2), (1, 4, 13), 6 * 5 * 4 * 3),
    "grouped same conv2d": (lambda: nn.Conv2d(4, 6, 3, padding="same", groups=2), (1, 4, 5, 5), 6 * 25 * 2 * 9),
    "reflected conv3d": (lambda: nn.Conv3d(2, 3, 3, padding=1, padding_mode="reflect"), (1, 2, 3, 3, 3), 81 * 54),
    "transposed": (lambda: nn.ConvTranspose2d(4, 6, 3, stride=2, groups=2), (1, 4, 5, 5), 100 * 3 * 9),
    "broadcast matmul": (lambda: Net(lambda n, x: x @ n.w, w=R(7, 1, 4, 2)), (1, 5, 3, 4), 7 * 5 * 3 * 4 * 2),
    "vector by matrix": (lambda: Net(lambda n, x: x[0] @ n.w, w=R(4, 6)), (1, 4), 24),
    "dot": (lambda: Net(lambda n, x: x[0].dot(n.w), w=R(4)), (1, 4), 4),
    "einsum": (lambda: Net(lambda n, x: torch.einsum("bij,jkl->bikl", x, n.w), w=R(4, 2, 5)), (1, 3, 4), 120),
    "einsum to a number": (lambda: Net(lambda n, x: torch.einsum("bi,i->b", x, n.w), w=R(4)), (1, 4), 4),
    "outer einsum": (lambda: Net(lambda n, x: torch.einsum("bi,bj->bij", x, x)), (1, 4), 16),
    "a batch with state": (lambda: nn.LSTM(3, 4, batch_first=True), (6, 5, 3), 5 * 16 * 7),
    "tensordot": (lambda: Net(lambda n, x: torch.tensordot(x, n.w, 2), w=R(3, 4, 5)), (1, 3, 4), 60),
    "inner": (lambda: Net(lambda n, x: torch.inner(x, n.w), w=R(5, 4)), (1, 4), 20),
    "multi_dot": (lambda: Net(lambda n, x: torch.linalg.multi_dot([x, n.w, n.w]), w=R(4, 4)), (1, 4), 32),
    "baddbmm": (lambda: Net(lambda n, x: torch.baddbmm(x, x, n.w), w=R(1, 4, 4)), (1, 3, 4), 48),
    "addbmm": (lambda: Net(lambda n, x: torch.addbmm(x[0, 0], x[0], n.w), w=R(2, 4, 4)), (1, 2, 3, 4), 96),
    "bilinear": (lambda: Net(lambda n, x: n.b(x, x), b=nn.Bilinear(4, 4, 3)), (1, 4), 48),
    "product of weights": (lambda: Net(lambda n, x: x @ (n.a @ n.b), a=R(4, 2), b=R(2, 4)), (1, 4), 32 + 16),
    "cross attention": (
        lambda: Net(
            lambda n, x: F.scaled_dot_product_attention(x, n.k, n.v, enable_gqa=True), k=R(1, 2, 7, 8), v=R(1, 2, 7, 3)
        ),
        (1, 4, 5, 8),
        4 * 5 * 7 * (8 + 3),
    ),
    "attention with weights": (
        lambda: Net(lambda n, x: n.a(x, x, x), a=nn.MultiheadAttention(8, 2, batch_first=True)),
        (1, 5, 8),
        4 * 5 * 64 + 2 * 25 * 8,
    ),
    "decoder layer": (
        lambda: Net(lambda n, x: n.d(x, x[:, :3]), d=nn.TransformerDecoderLayer(8, 2, 16, batch_first=True)),
        (1, 5, 8),
        (4 * 5 * 64 + 2 * 25 * 8) + (2 * 5 * 64 + 2 * 3 * 64 + 2 * 15 * 8) + 2 * 5 * 8 * 16,
    ),
    "deep two-way lstm": (
        lambda: recurrent(nn.LSTM(3, 4, 2, batch_first=True, bidirectional=True)),
        (1, 5, 3),
        5 * 2 * 16 * ((3 + 4) + (8 + 4)),
    ),
    "projected lstm": (lambda: recurrent(nn.LSTM(3, 4, proj_size=2)), (5, 1, 3), 5 * (16 * (3 + 2) + 8)),
    "gru": (lambda: recurrent(nn.GRU(3, 4)), (5, 1, 3), 5 * 12 * 7),
    "plain rnn": (lambda: recurrent(nn.RNN(3, 4, nonlinearity="relu")), (5, 3), 5 * 4 * 7),
    "lstm cell": (lambda: nn.LSTMCell(3, 4), (1, 3), 16 * 7),
    "gru cell": (lambda: nn.GRUCell(3, 4), (1, 3), 12 * 7),
    "deformable": (
        lambda: Net(lambda n, x: deform_conv2d(x, n.offsets, n.w), offsets=R(1, 18, 3, 3), w=R(6, 2, 3, 3)),
        (1, 4, 5, 5),
        6 * 9 * 2 * 9,
    ),
    "grouped experts": (
        lambda: Net(
            lambda n, x: F.grouped_mm(x[0].bfloat16(), n.w, offs=torch.tensor([1, 5]).int()), w=R(2, 8, 16).bfloat16()
        ),
        (1, 5, 8),
        5 * 8 * 16,
    ),
    "the dearer branch": (lambda: Net(either, w=R(4, 4)), (1, 4), 32),
    "a batch is counted per sample": (lambda: nn.Linear(4, 3), (6, 4), 12),
}


@pytest.mark.parametrize("name", CASES)
def test_macs_follow_from_the_shapes(name):
    make, shape, macs = CASES[name]
    profile = counted(make(), R(shape))
    assert (profile.macs, profile.uncounted_ops) == (macs, {})


def test_time_is_no_batch_even_when_every_unit_is_off():
    rnn = nn.RNN(3, 4, nonlinearity="relu")
    nn.init.constant_(rnn.bias_ih_l0, -100)
    assert counted(recurrent(rnn), R(5, 3)).macs == 5 * 4 * 7


def test_a_batch_is_found_in_a_model_that_refuses_nan():
    def forward(net, x):
        torch._assert_async(x.isfinite().all())
        return x @ net.w

    assert counted(Net(forward, w=R(4, 3)), R(6, 4)).macs == 12


def test_layers_flops_and_bytes():
    profile = counted(Residual(), R(1, 3, 6, 6))
    assert [(layer.name, layer.inputs, layer.flops, layer.output_bytes) for layer in profile.layers] == [
        ("stem", ["input"], 2 * 144 * 27 + 144, 576),
        ("block.0", ["stem"], 2 * 72 * 4 + 3 * 72, 288),
        ("block.3", ["block.0"], 2 * 144 * 2, 576),
        ("add", ["stem", "block.3"], 144, 576),
        ("adaptive_avg_pool2d", ["add"], 144, 16),
        ("out", ["adaptive_avg_pool2d"], 80, 40),
    ]
    assert [cut.upload_bytes for cut in profile.cuts] == [432, 576, 576 + 288, 576 + 576, 576, 16, 0]
    assert [cut.head_bytes for cut in profile.cuts[:3]] == [0, 4 * 112, 4 * (112 + 10 + 8)]
    assert profile.fvcore.macs == profile.macs


def test_several_inputs_keywords_and_tokens():
    args, kwargs = tokens_example()
    profile = counted(Tokens(), args, kwargs=kwargs)
    assert profile.macs == 4 * 5 * 64 + 2 * 25 * 8 + 2 * 5 * 8 * 16 + 5 * 8 * 20
    assert profile.cuts[0].upload_bytes == 5 * 8 + 40 * 4 + 5
    assert profile.result_bytes == 4 * (100 + 8)


def test_a_transform_of_n_points_takes_five_n_log_n_and_a_real_one_half():
    profile = counted(Net(lambda net, x: torch.fft.fft2(torch.fft.rfft(x)[..., :8])), R(1, 4, 16))
    assert [layer.flops for layer in profile.layers] == [4 * 2.5 * 16 * 4, 5 * 32 * 5]
    assert not profile.uncounted_ops


@pytest.mark.parametrize(
    ("function", "flops"),
    [
        (torch.linalg.inv, 2 * 6**3),
        (torch.linalg.cholesky, 6**3 // 3),
        (torch.linalg.det, 2 * 6**3 // 3),
        (lambda x: torch.linalg.solve(x, x[..., :2]), 2 * 6**3 // 3 + 2 * 2 * 6**2),
        (lambda x: torch.linalg.qr(x[..., :3]), 2 * (2 * 6 * 3**2 - 2 * 3**3 // 3)),
        (lambda x: torch.linalg.svd(x, full_matrices=False), 22 * 6**3),
        (lambda x: torch.cdist(x, x, p=1), 3 * 6**3),
        (lambda x: torch.searchsorted(x, x), 6 * 6 * 3),
        (lambda x: x.median(-1)[0], 6 * 6),
    ],
)
def test_linear_algebra_distances_and_searches_are_counted_for_each_matrix(function, flops):
    profile = counted(Net(lambda net, x: function(x)), (4 * torch.eye(6) + 0.1).repeat(1, 5, 1, 1))
    assert (profile.flops, profile.macs, profile.uncounted_ops) == (5 * flops, 0, {})


def test_an_op_with_no_formula_is_listed():
    with pytest.warns(profiler.InputWarning, match="no formula for .*matrix_exp"):
        profile = counted(Net(lambda net, x: torch.linalg.matrix_exp(x)), R(1, 3, 3))
    assert list(profile.uncounted_ops.values()) == [1]


def test_a_branch_on_the_data_names_its_line_and_offers_only_safe_cuts():
    model, x = Gated(), torch.ones(1, 4)
    with pytest.warns(profiler.InputWarning, match=r"nets.py, line \d+ \(`if x.sum\(\) > 0:`\).*torch.cond"):
        profile = counted(model, x)
    assert (profile.macs, [cut.name for cut in profile.cuts]) == (24, ["input", "first", "sum", "small"])
    for cut in profile.cuts:
        head, tail = profiler.split(model, x, cut.name)
        torch.testing.assert_close(tail(*head(-x)), model(-x))


@pytest.mark.filterwarnings("error::splitcore.errors.InputWarning")
def test_a_question_about_a_fixed_mask_is_no_branch_on_the_data():
    def forward(net, x, padding):
        causal = net.encoder(x, mask=nn.Transformer.generate_square_subsequent_mask(5))
        return net.encoder(causal, src_key_padding_mask=padding)

    model = Net(forward, encoder=nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 1))
    example = R(1, 5, 8), torch.arange(5)[None] > 3
    assert counted(model, example).data_dependent_branch is None
    head, tail = profiler.split(model, example, "encoder.layers.0.linear1")
    torch.testing.assert_close(tail(*head(*example)), model.eval()(*example))


@pytest.mark.parametrize(
    ("name", "cuts", "macs", "parameters"),
    [
        ("nin", 13, 222_486_528, 966_986),
        ("yolov2-tiny", 16, 20_573_184, 15_810_523),
        ("vgg16", 22, 313_725_952, 15_253_578),
    ],
)
def test_built_in_models(name, cuts, macs, parameters):
    _, profile = profiled(name)
    assert (len(profile.cuts), profile.macs, profile.parameters) == (cuts, macs, parameters)
    assert profile.fvcore.macs == macs
    assert profile.cuts[0].upload_bytes == 3072
    shipped = profiler.Profile.load(ROOT / "data" / "untimed" / f"{name}.json")  # so a plan is the same without torch
    assert (shipped.cuts, shipped.result_bytes) == (profile.cuts, profile.result_bytes)


def test_yolo_at_416_gives_darknets_figures():
    subject = profiler.load_model("yolov2-tiny", input_shapes=["3,416,416"])
    billions = [
        round(2 * layer.macs / 1e9, 3) for layer in counted(subject.model, subject.example).layers if layer.macs
    ]
    assert billions[:8] == [0.150, *[0.399] * 5, 1.595, 3.190]


@pytest.mark.parametrize(
    ("name", "macs"), [("resnet18", 1_814_073_344), ("mobilenet_v2", 300_774_272), ("googlenet", 1_498_376_192)]
)
@pytest.mark.slow
def test_torchvision_models(name, macs):
    _, profile = profiled(f"torchvision:{name}")
    assert (profile.macs, profile.uncounted_ops) == (macs, {})


@needs_shared
@pytest.mark.filterwarnings("ignore:control flow")
def test_the_tricky_reference_models():
    tricky = runpy.run_path(SHARED / "check" / "tricky_models.py")
    for name, case in tricky["CASES"].items():
        model, x = tricky[name](), R(case["input_shape"])
        profile, splitter = counted(model, x), profiler.Splitter(model, x)
        assert profile.macs == case["macs"], name
        for cut in case.get("cuts", []):
            assert sum(part.nbytes for part in splitter.split("+".join(cut["after"]))[0](x)) == cut["bytes"], name
            assert cut["bytes"] in [offered.upload_bytes for offered in profile.cuts], name
        for cut in profile.cuts:
            head, tail = splitter.split(cut.name)
            torch.testing.assert_close(tail(*head(x)), model.eval()(x))
