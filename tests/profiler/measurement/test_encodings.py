"""What `profile --encodings` records, against the same figures worked out by hand."""

import io
import json

import numpy as np
import pytest
import torch
from PIL import Image

import profiler
from profiler.measurement.encodings import pareto_front
from splitcore.profile import Encoding
from tests.pictures import cifar_records, classifier, pictures

PIXELS = pictures(40, seed=5)
TRAILER_BYTES = 5


def ways(profile, cut):
    return {encoding.name: encoding for encoding in profile.cuts[profile.cut_index(cut)].encodings}


@torch.no_grad()
@pytest.mark.parametrize("labelled", [True, False])
def test_bytes_and_accuracy_are_pillows_and_the_models(labelled):
    model, inputs, files = classifier(), PIXELS / 255, []
    for pixels in PIXELS:
        Image.fromarray(pixels.permute(1, 2, 0).numpy()).save(file := io.BytesIO(), "webp", quality=30)
        files.append(file)
    decoded = torch.tensor(np.stack([Image.open(file) for file in files])).permute(0, 3, 1, 2) / 255
    truth = model(inputs).argmax(1)
    truth[:4] += labelled
    given = {"labelled": zip(inputs, truth, strict=True)} if labelled else {"inputs": inputs}
    profile = profiler.profile(model, inputs[:1], encodings=["webp-30"], timing=False, **given)
    encoding, sizes = ways(profile, "input")["webp-30"], [len(file.getvalue()) + TRAILER_BYTES for file in files]
    assert (encoding.upload_bytes, encoding.upload_bytes_p95) == pytest.approx(
        (np.mean(sizes), np.percentile(sizes, 95)), 1e-4
    )
    assert encoding.accuracy == pytest.approx((model(decoded).argmax(1) == truth).double().mean().item())
    assert encoding.accuracy < profile.accuracy == pytest.approx(0.9 if labelled else 1)
    assert profile.accuracy_metric == ("top-1" if labelled else "agreement")
    assert min(encoding.encode_ms, encoding.decode_ms, encoding.encode_flops, encoding.decode_flops) > 0


def test_only_the_pareto_front_is_kept():
    figures = {
        "a": (50, 1, 0.8),
        "slower": (50, 2, 0.8),
        "worse": (60, 1, 0.7),
        "b": (70, 1, 0.9),
        "lucky": (80, 1, 0.95),
    }
    listed = [Encoding(name=name, upload_bytes=x[0], encode_flops=x[1], accuracy=x[2]) for name, x in figures.items()]
    listed.append(Encoding(name="larger", upload_bytes=101, accuracy=0.9, lossless=True))
    own = Encoding(name="own", upload_bytes=100, accuracy=0.9, lossless=True)
    assert [encoding.name for encoding in pareto_front(listed, own, 0.9)] == ["b", "a"]


@pytest.mark.parametrize(("with_data", "reason"), [(True, "weights are untrained"), (False, "no real images")])
def test_nothing_lossy_is_offered_when_no_loss_can_be_measured(cli, workdir, with_data, reason):
    (workdir / "test_batch.bin").write_bytes(cifar_records(pictures(30, 32), [0] * 30))
    torch.save(profiler.load_model("nin").model.state_dict(), "weights.pt")
    flags = ("--data", "test_batch.bin") if with_data else ("--weights", "weights.pt")
    done = cli("profile", "nin", "--encodings", "all", "--no-timing", "--json", *flags)
    assert all(encoding["lossless"] for cut in json.loads(done.out)["cuts"] for encoding in cut["encodings"])
    assert reason in done.err
    assert "nothing lossy is offered" in done.err


@torch.no_grad()
@pytest.mark.parametrize(("cut", "encoding"), [("input", "jpeg-90"), ("2", "int4-zstd"), ("input", "learned-1")])
@pytest.mark.slow
def test_exported_halves_send_the_same_bytes_for_any_batch(tmp_path, cut, encoding):
    model, inputs = classifier(), PIXELS / 255
    learned = (
        [profiler.compress(model, inputs[:1], cut, inputs, steps=1, errors=[0.02])] if "learned" in encoding else []
    )
    settings = {"encoding": encoding, "bottlenecks": learned}
    files = [torch.export.load(x).module() for x in profiler.export(model, inputs[:1], cut, tmp_path, **settings)]
    packing = profiler.Packing.load(tmp_path / "packing.safetensors")
    head, tail = profiler.split(model, inputs[:1], cut, **settings)
    for batch in (inputs[5:6], inputs[:3]):
        (sent,) = packing.pack(files[0](batch))
        assert sent.tobytes() == head(batch)[0].numpy().tobytes()
        assert sent.nbytes < batch.numel()
        torch.testing.assert_close(files[1](*map(torch.tensor, packing.unpack([sent]))), tail(*head(batch)))
        assert (tail(*head(batch)) - model(batch)).std() < 0.5 * model(inputs).std()
