"""A bundle, against the model that it was made from and a real server."""

import json
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import profiler
from splitcore.errors import InputError
from splitplan.runtime import Bundle, Client, NoAnswer, serve, write_bundle
from splitplan.runtime.halves import Overtaken
from splitplan.runtime.onnx_halves import pack, unpack
from splitplan.server.bundle_engine import BundleEngine
from splitplan.server.tails import ServedTail
from tests.helpers import ROOT
from tests.pictures import classifier, pictures
from tests.profiler.nets import Net
from tests.servers import serving

pytestmark = pytest.mark.slow

MODEL = f"{__file__}:example"
IMAGES = pictures(60, seed=2) / 255


def example():
    return classifier(), IMAGES[:1]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, (model, x) = tmp_path_factory.mktemp("made"), example()
    bottleneck = profiler.compress(model, x, "input", pictures(100) / 255, steps=3, errors=[0.01, 0.05])
    bottleneck.save(folder / "learned.safetensors")
    settings = {"name": "test_bundles.py:example", "inputs": IMAGES}
    profile = profiler.profile(model, x, bottlenecks=[bottleneck], **settings)
    others = profiler.profile(model, x, encodings=["webp-95", "int4-zstd"], encoded_cuts=["input", "2"], **settings)
    for cut, other in zip(profile.cuts, others.cuts, strict=True):
        cut.encodings += other.encodings
        for option in cut.encodings:
            option.encode_flops = 1 / option.upload_bytes  # so that which options are worth using depends on no clock
    profile.save(folder / "profile.json")
    splitter = profiler.Splitter(model, x, bottlenecks=[bottleneck])
    bundle = write_bundle(splitter, folder / "bundle", name=profile.model, profile=profile, max_accuracy_drop=1)
    with serving(MODEL, "--bottleneck", folder / "learned.safetensors") as server:
        yield SimpleNamespace(folder=folder, bundle=bundle, splitter=splitter, profile=profile, address=server.address)


@torch.no_grad()
def test_every_option_sends_the_profiles_bytes_and_gives_torchs_answer(made):
    sizes = {(cut.name, option.name): option.upload_bytes for cut in made.profile.cuts for option in cut.encodings}
    sizes |= {(cut.name, "float32"): cut.upload_bytes for cut in made.profile.cuts}
    options = [(cut.name, each.encoding) for cut in made.bundle.manifest.cuts for each in cut.codings]
    assert {encoding.split("-")[0] for _, encoding in options} >= {"float32", "learned", "webp"}
    for cut, encoding in options:
        head, tail = made.splitter.split(cut, encoding)
        for source, convert in ((made.bundle, torch.Tensor.numpy), (made.splitter, torch.Tensor.clone)):
            with Client(source, cut, made.address, encoding=encoding, timeout_s=60) as client:
                answers = [client.infer(convert(x[None])) for x in IMAGES]
            assert np.mean([x.sent_bytes for x in answers]) == pytest.approx(sizes[cut, encoding], rel=2e-3)
            np.testing.assert_allclose(answers[1].output, tail(*head(IMAGES[1:2])), atol=1e-5)


@torch.no_grad()
def test_with_no_server_it_finishes_alone_and_loses_nothing(made):
    with serving(MODEL) as server:
        with pytest.raises(InputError, match="lacks a bottleneck"):
            Client(made.bundle, "input", server.address, encoding="learned-1", timeout_s=60)
        client = Client(made.bundle, "input", server.address, encoding="webp-95", timeout_s=60)
    with client:
        answer = client.infer(IMAGES[3:4].numpy())
    assert answer.fallback
    np.testing.assert_allclose(answer.output, classifier()(IMAGES[3:4]), atol=1e-5)


def test_the_servers_answer_stops_the_device(made):
    from splitplan.runtime.torch_halves import TorchBackend

    (answered := Future()).set_result(None)
    for device in (made.bundle.device, TorchBackend(made.splitter)):
        halves = device.halves("input", None)
        with pytest.raises(Overtaken):
            halves.finish(halves.head(*device.example()), answered)


def test_auto_keeps_to_the_accuracy_drop(made):
    for source, profile in ((made.bundle, None), (made.splitter, made.profile)):
        with Client(source, "auto", made.address, profile=profile) as client:
            assert {option.encoding for option in client.options} == {"float32", None}
        with Client(source, "auto", made.address, profile=profile, max_accuracy_drop=1) as client:
            assert any(str(option.encoding).startswith("learned") for option in client.options)
    (other := classifier())[-1].bias.data += 1
    with pytest.raises(InputError, match="other weights"):
        Client(profiler.Splitter(other, IMAGES[:1]), "auto", made.address, profile=made.profile)


WITHOUT_TORCH = """
import sys
from splitplan.cli import main

class Only:
    def find_spec(self, name, path=None, target=None):
        if name in {absent!r}:
            raise ModuleNotFoundError(name=name)

sys.meta_path.insert(0, Only())
assert not sys.modules.keys() & {absent!r}
main()
"""


@torch.no_grad()
def test_the_commands_need_only_the_devices_libraries(made, cli, workdir):
    full, light = (tomllib.loads((ROOT / x / "pyproject.toml").read_text())["project"] for x in (".", "device"))
    assert set(light["dependencies"]) <= {*full["dependencies"], *full["optional-dependencies"]["onnx"]}
    assert light["optional-dependencies"]["runtime"] == full["optional-dependencies"]["runtime"]
    absent = {x.split(">")[0] for x in {*full["dependencies"]} - {*light["dependencies"]}} | {"onnx", "aiohttp"}
    assert absent > {"torch", "numba", "scipy"}

    def on_device(*arguments, status=0):
        command = [sys.executable, "-c", WITHOUT_TORCH.format(absent=absent), *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr * bool(status)

    for index, pixels in enumerate(pictures(3, seed=2)):
        (workdir / "photos").mkdir(exist_ok=True)
        Image.fromarray(pixels.permute(1, 2, 0).numpy()).save(workdir / "photos" / f"{index}.png")
    bundle, plan = made.folder / "bundle", json.loads((workdir / "plan.json").read_text())
    plan["users"][0] |= {"model": made.bundle.name, "cut": "input", "encoding": "webp-95"}
    (workdir / "plan.json").write_text(json.dumps(plan))
    flags = "run", bundle, "--server", made.address, "--data", "photos"
    on_device(*flags, "--save", "out.npz")
    np.testing.assert_allclose(np.load("out.npz")["output"], classifier()(pictures(3, seed=2) / 255), atol=1e-5)
    record = json.loads(on_device(*flags, "--plan", "plan.json", "--user", plan["users"][0]["id"], "--json"))
    assert {(x["encoding"], x["fallback"]) for x in record["results"]} == {("webp-95", None)}
    assert "this needs torch" in on_device("profile", "nin", status=2)

    on_device("profile", bundle, "--out", "device.json")
    flags = "--edge", made.folder / "profile.json", "--uplink-mbps", 1, "--max-accuracy-drop", 1, "--json"
    ranking = json.loads(cli("advise", "device.json", *flags).out)["ranking"]
    options = {(cut.name, each.encoding) for cut in made.bundle.manifest.cuts for each in cut.codings}
    assert {(x["cut"], x["encoding"]) for x in ranking if x["encoding"]} == options


@torch.no_grad()
def test_a_bundle_is_served_without_torch(made):
    absent = {"torch", "torchvision", "numba", "scipy", "matplotlib", "onnx", "onnxscript"}
    command = [sys.executable, "-c", WITHOUT_TORCH.format(absent=absent), "serve", made.folder / "bundle", "--port=0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            *_, engine, _, address = server.stdout.readline().split()
            assert engine == "onnxruntime"
            for tail in made.bundle.manifest.tails:
                head, theirs = made.splitter.split(tail.cut, tail.encoding)
                with Client(made.splitter, tail.cut, address, encoding=tail.encoding, timeout_s=60) as client:
                    for x, answer in zip(IMAGES, client.stream(IMAGES[:8, None], backlog=8), strict=False):
                        assert answer.fallback is None
                        np.testing.assert_allclose(answer.output, theirs(*head(x[None])), atol=1e-4)
        finally:
            server.kill()


@torch.no_grad()
def test_a_bundles_batch_keeps_requests_apart(made):
    served = ServedTail(BundleEngine(made.bundle, None, "cpu").tail("input", "float32", None))
    pixels = pictures(3, seed=2).numpy()
    two_rows, *found = served.answers([pack([pixels[:2]]), *(pack([each[None]]) for each in pixels)])
    assert (served.batches, "takes uint8 [1, 3, 16, 16]" in str(two_rows)) == (True, True)
    np.testing.assert_allclose(
        [unpack(body)[0][0] for body in found], classifier()(torch.tensor(pixels) / 255), atol=1e-5
    )
    with pytest.raises(InputError, match="earlier release"):
        serve(Bundle(ROOT / "tests" / "fixtures" / "format-2" / "bundle"), port=0)
    with pytest.raises(InputError, match="runs on onnxruntime"):
        serve(made.bundle, port=0, engine="torch")


def two_inputs():
    def run(net, x, scale):
        hidden = net.narrow(net.wide(net.wide(x).relu()) * scale)
        return {"scores": net.last(hidden), "pair": (hidden.sum(), None)}

    torch.manual_seed(0)
    layers = {"wide": nn.Linear(64, 64), "narrow": nn.Linear(64, 8), "last": nn.Linear(8, 300)}

    class Two(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = nn.ModuleDict(layers)

        def forward(self, x, scale):
            return run(self.net, x, scale)

    return Two().eval(), {"x": torch.randn(1, 64), "scale": torch.rand(1, 1)}


@torch.no_grad()
def test_keywords_nested_results_weights_stored_once_and_no_tail(tmp_path):
    model, given = two_inputs()
    splitter, folder = profiler.Splitter(model, given), tmp_path / "bundle"
    bundle = write_bundle(splitter, folder, cuts=["net.wide"])
    stored = (folder / "weights.bin").read_bytes()
    assert [
        stored.count(x.weight.numpy().tobytes()) + stored.count(x.weight.T.contiguous().numpy().tobytes())
        for x in model.net.values()
    ] == [1, 1, 1]
    other = {name: x + 1 for name, x in given.items()}
    arrays = {name: x.numpy() for name, x in other.items()}
    with serving(f"{__file__}:two_inputs") as server:
        with Client(bundle, "net.wide", server.address, timeout_s=60) as client:
            answer = client.infer(**arrays)
            with pytest.raises(InputError, match=r"takes float32 \[1, 64\]"):
                client.infer(**arrays | {"x": arrays["x"].repeat(2, 0)})
        (folder / "notes.txt").write_text("mine")
        client = Client(write_bundle(splitter, folder, tail=False), "auto", server.address, timeout_s=60)
        assert client.infer(**arrays).sent_bytes
    assert (answer.fallback, answer.output["pair"][1]) == (None, None)
    np.testing.assert_allclose(answer.output["scores"], model(**other)["scores"], atol=1e-5)
    assert (folder / "weights.bin").stat().st_size < len(stored) - 8 * 300 * 4
    assert {file.name for file in folder.iterdir()} == {*Bundle(folder).manifest.checksums, "bundle.json", "notes.txt"}
    with client, pytest.raises(NoAnswer, match="no tail"):
        client.infer(**arrays)


def test_a_photo_is_prepared_as_the_model_expects(made, tmp_path):
    from torchvision import transforms

    shutil.copytree(made.folder / "bundle", tmp_path / "b")
    bundle, photo = Bundle(tmp_path / "b"), Image.fromarray(pictures(1, 50)[0, :, :37].permute(1, 2, 0).numpy())
    crop = {"side": 16, "resized": 20, "interpolation": "bilinear", "keeps_aspect": True}
    bundle.manifest.image = {"mean": [0.4, 0.5, 0.6], "std": [0.2], "framing": crop}
    steps = (
        transforms.Resize(20),
        transforms.CenterCrop(16),
        transforms.ToTensor(),
        transforms.Normalize([0.4, 0.5, 0.6], 0.2),
    )
    np.testing.assert_allclose(bundle.preprocess(photo)[0], transforms.Compose(steps)(photo), atol=1e-6)
    with pytest.raises(InputError, match="it is no image"):
        made.bundle.device.halves("input", None).head([np.full((1, 3, 16, 16), 0.123, np.float32)], {})


def test_damage_and_what_a_bundle_cannot_hold(made, tmp_path):
    weights = shutil.copytree(made.folder / "bundle", tmp_path / "b") / "weights.bin"
    weights.write_bytes(b"\1" + weights.read_bytes()[1:])
    with pytest.raises(InputError, match=r"weights\.bin is missing or damaged"):
        Bundle(tmp_path / "b")
    with pytest.raises(InputError, match="exists and is no bundle"):
        write_bundle(made.splitter, tmp_path)
    with pytest.raises(InputError, match="model's own code"):
        write_bundle(
            profiler.Splitter(Net(lambda net, x: x + 1 if x.sum() > 0 else x), torch.ones(1, 2)), tmp_path / "c"
        )


def test_a_bottleneck_refuses_nan_and_what_it_would_clip(tmp_path):
    model, inputs = nn.Sequential(nn.Conv2d(2, 3, 3)), torch.randn(40, 2, 8, 8)
    bottleneck = profiler.compress(model, inputs[:1], "input", inputs, steps=1, errors=[0.01])
    splitter = profiler.Splitter(model, inputs[:1], encoding="learned-1", bottlenecks=[bottleneck])
    halves, head = write_bundle(splitter, tmp_path).device.halves("input", "learned-1"), splitter.split("input")[0]
    for send in (head, lambda x: halves.head([x.numpy()], {})):
        with pytest.raises(InputError, match="holds NaN or infinity"):
            send(inputs[:1] / 0)
        for loud in (1e5 * inputs[:1], 3e38 * inputs[:1].sign()):
            with pytest.raises(InputError, match="its code would be clipped"):
                send(loud)
