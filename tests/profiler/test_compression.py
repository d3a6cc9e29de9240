import copy

import numpy as np
import pytest
import safetensors.numpy
import torch
from torch import nn

import profiler
from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.compression import compress
from profiler.graph.network import crossing_flows, find_head
from profiler.halves.payloads import CodecTable
from profiler.measurement.batching import Batcher
from profiler.training.rate_distortion import Learner, Prior
from splitcore.errors import InputError
from tests.pictures import classifier, pictures
from tests.profiler.nets import Net

IMAGES = pictures(400) / 255
UNSEEN = pictures(64, seed=1) / 255
ERRORS = (0.01, 0.1)


@pytest.fixture(scope="module")
def learned():
    return compress(classifier(), IMAGES[:1], "input", IMAGES, steps=40, errors=ERRORS)


def figures(model, bottleneck, inputs):
    """Each size's mean bytes, and the relative error of the model's result, through real streams."""
    network, cut = profiler.Splitter(model, inputs[:1]).network, bottleneck.description.cut
    nodes = [network.tensors[index] for index in crossing_flows(network, find_head(network, cut))]
    head, tail = network.module(network.captured.inputs, nodes), network.module(nodes, network.captured.outputs)
    with torch.no_grad():
        wanted = torch.cat([model(x[None]) for x in inputs])
        for name in bottleneck.names:
            cut_codec = CodecTable(network, [bottleneck]).at(cut, name, [network.codec(node) for node in nodes])
            payloads = [cut_codec.send(head(x[None])) for x in inputs]
            found = torch.cat([tail(*cut_codec.receive(payload))[0] for payload in payloads])
            sent_bytes = np.mean([sum(tensor.nbytes for tensor in payload) for payload in payloads])
            yield sent_bytes, float((found - wanted).square().mean() / wanted.var(0).mean())


def test_each_size_keeps_near_its_error_on_unseen_images(learned, tmp_path):
    learned.save(tmp_path / "b.safetensors")
    large, small = found = list(figures(classifier(), Bottleneck.load(tmp_path / "b.safetensors"), UNSEEN))
    assert small[0] < large[0] < IMAGES[0].numel() / 8
    for (sent_bytes, error), target, size in zip(found, ERRORS, learned.description.sizes, strict=True):
        assert target / 3 < error < 2 * target
        assert sent_bytes == pytest.approx(size.upload_bytes, rel=0.1)
    tables = [
        array for name, array in safetensors.numpy.load_file(tmp_path / "b.safetensors").items() if "table" in name
    ]
    assert {array.dtype.kind for array in tables} == {"i"}


def test_an_interrupted_run_ends_the_same_and_the_model_is_untouched(learned, tmp_path, monkeypatch):
    monkeypatch.setattr("profiler.training.checkpoints._INTERVAL_S", 0)
    model, seen, read = classifier().train(), [], set()
    before = copy.deepcopy(model.state_dict())

    class Watched(list):
        def __getitem__(self, index):
            if seen and seen[-1] < 97:
                read.add(index)
            return super().__getitem__(index)

    def interrupt(stage, done, total):
        seen.extend([done] * stage.startswith("Learning"))
        if len(seen) == 10 and stage.startswith("Learning"):
            raise KeyboardInterrupt

    options = {"steps": 40, "errors": ERRORS, "checkpoint": tmp_path / "state", "progress": interrupt}
    with pytest.raises(KeyboardInterrupt):
        compress(model, IMAGES[:1], "input", IMAGES, **options)
    with pytest.raises(InputError, match="differs in its cut"):
        compress(model, IMAGES[:1], "0", IMAGES, **options)
    seen.append(97)
    assert compress(model, IMAGES[:1], "input", Watched(IMAGES), **options).names == learned.names
    assert len(seen) == 42
    assert max(read) == 359  # the last tenth is held out
    assert model.training
    assert all(each.grad is None for each in model.parameters())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_the_budget_ends_a_run_and_a_size_fits_the_bytes_asked_for(monkeypatch):
    clock = iter(range(0, 10**6, 5))
    monkeypatch.setattr(
        "profiler.training.bottleneck_recipe.time", type("Time", (), {"monotonic": lambda: next(clock)})
    )
    with pytest.warns(profiler.InputWarning, match="no size fits 3 bytes"):
        options = {"minutes": 1, "steps": 10**6, "errors": [1e-4, 0.1], "most_bytes": [3, 14]}
        described = compress(classifier(), IMAGES[:1], "2", IMAGES, **options).description
    assert 5 < described.steps < 12
    sizes = [size.upload_bytes for size in described.sizes]
    assert sizes[0] > 15 > 13 > sizes[2] > sizes[3]
    assert sizes[1] == pytest.approx(14, rel=0.05)


def wide():
    """For pictures whose code has a grid of 8x8."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Conv2d(3, 4, 8, 8), nn.Tanh(), nn.Flatten(), nn.Linear(256, 10)).eval()


def test_a_large_picture_is_predicted_from_its_neighbours_and_a_large_model_learns_in_small_batches(monkeypatch):
    inputs, batches, step = pictures(140, side=64) / 255, [], Learner.step
    monkeypatch.setattr("profiler.training.bottleneck_recipe._STEP_MACS", 5 * (64 * 4 * 192 + 2560))
    monkeypatch.setattr(
        Learner, "step", lambda self, batch, *rest: batches.append(len(batch)) or step(self, batch, *rest)
    )
    bottleneck = compress(wide(), inputs[:1], "input", inputs[:120], steps=6, errors=[0.002])
    ((sent_bytes, error),) = figures(wide(), bottleneck, inputs[120:])
    assert batches == [5] * 6
    assert error < 0.01
    monkeypatch.setattr("profiler.encodings.entropy_coding._FEWEST_SIDE", 9)
    unpredicted = compress(wide(), inputs[:1], "input", inputs[:120], steps=6, errors=[0.002])
    assert sent_bytes < 0.85 * next(figures(wide(), unpredicted, inputs[120:]))[0]


def test_training_counts_fewer_bits_for_a_smooth_code_than_for_the_same_values_shuffled(learned):
    coder = learned.coders[0]
    code = 20 * (pictures(8, side=12, channels=1 + coder.design.latents) / 128 - 1)
    code[:, 0], code[:, 9:] = 0, 0
    counted = []
    for each in (code, code.flatten(2)[..., torch.randperm(144)].view_as(code)):
        prior = Prior(coder)
        prior.log_scales.data[:] = torch.tensor([-1, -9]).view(2, 1, 1, 1, 1)  # narrow, and with no context
        counted += [[prior.bits(each, torch.zeros(8, dtype=torch.long)).sum() for _ in range(2)][-1]]
    assert counted[0] < 0.5 * counted[1]


def tokens():
    def run(self, x):
        mask = torch.zeros_like(x[..., :1]).expand(-1, -1, 12).masked_fill(x[..., :1] > 9, -torch.inf)
        hidden = self.embed(x)
        return self.out((self.mix(hidden).tanh() + hidden)[:, 1:] * mask.exp()[:, 1:, :1])

    return Net(run, embed=nn.Linear(4, 32), mix=nn.Linear(32, 32), out=nn.Linear(32, 6)), (9, 4), "mix"


def fixed_batch():
    def run(self, x):
        return self.out(self.conv(x).relu().view(1, -1))

    return Net(run, conv=nn.Conv2d(2, 6, 3), out=nn.Linear(6 * 9 * 5, 6)), (2, 11, 7), "conv"


@pytest.mark.parametrize("case", [tokens, fixed_batch], ids=lambda case: case.__name__)
def test_other_kinds_of_tensor(case):
    model, shape, cut = case()
    inputs = torch.randn(700, *shape)
    bottleneck = compress(model.eval(), inputs[:1], cut, inputs[:640], steps=20, errors=[0.02])
    ((sent_bytes, error),) = figures(model, bottleneck, inputs[640:])
    assert error < 0.06
    assert sent_bytes < 4 * sum(np.prod(shape) for shape in bottleneck.description.shapes) / 4


def test_samples_in_a_batch_do_not_affect_each_other():
    model, inputs = Net(lambda self, x: self.out(x - x.mean()), out=nn.Linear(4, 2)), torch.randn(5, 1, 4)
    network = profiler.Splitter(model, inputs[0]).network
    found = Batcher(network).function(network.captured.inputs, network.captured.outputs)([[x] for x in inputs])
    torch.testing.assert_close([y for (y,) in found], [model(x) for x in inputs])


def test_a_batch_follows_autocast_and_leaves_the_models_weights_as_they_lie():
    model, inputs = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Conv2d(4, 4, 3), nn.BatchNorm2d(4)), torch.randn(3, 1, 3, 8, 8)
    model[2].running_var += 1
    network = profiler.Splitter(model.eval(), inputs[0]).network
    batched = Batcher(network).function(network.captured.inputs, network.captured.outputs)
    torch.testing.assert_close([y for (y,) in batched.together([[x] for x in inputs])], [model(x) for x in inputs])
    with torch.autocast("cpu", torch.bfloat16):
        assert batched([[x] for x in inputs])[0][0].dtype == torch.bfloat16
    assert all(weight.is_contiguous() for weight in model.parameters())


def test_it_is_tied_to_its_model(learned):
    other = classifier()
    other[-1].bias.data[0] += 1e-3
    with pytest.raises(InputError, match="learned for another model"):
        CodecTable(profiler.Splitter(other, IMAGES[:1]).network, [learned])


def test_a_damaged_file_is_refused(learned, tmp_path):
    learned.save(path := tmp_path / "b.safetensors")
    whole = path.read_bytes()
    for data, cause in [
        (whole[:-9], "damaged"),
        (whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:], "checksum"),
        (whole.replace(b'decoder_width\\": 96', b'decoder_width\\": 97'), "do not fit"),
        (whole.replace(b'format\\": 2', b'format\\": 3'), r"format 3 is newer .*\(up to 2\)"),
        (safetensors.numpy.save({"weight": np.zeros(2)}), "holds no bottleneck"),
    ]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=cause):
            Bottleneck.load(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"inputs": IMAGES[:19]}, "at least 20"),
        ({"inputs": IMAGES[:30, :2]}, r"is float32 \[2, 16, 16\]"),
        ({"inputs": torch.zeros(30, 3, 16, 16)}, "nothing can be learned"),
        ({"cut": "5"}, "all on the device"),
        ({"minutes": float("nan")}, "time budget"),
        ({"errors": [2]}, "errors"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(InputError, match=cause):
        compress(classifier(), IMAGES[:1], **{"cut": "input", "inputs": IMAGES, "steps": 1} | change)
