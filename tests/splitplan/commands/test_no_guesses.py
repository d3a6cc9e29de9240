"""A model's commands give the right result for its inputs, or refuse them and say what to state."""

import json
import resource
import signal
import socket
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import optimizer
import profiler
from profiler.halves import file_formats
from profiler.inputs.images import load_images
from profiler.loading.subject import ImageInputs
from profiler.training.checkpoints import Checkpoint
from splitplan.runtime import Client, write_bundle
from tests.pictures import cifar_records, pictures

SOURCE = """
import torch
from torch import nn

def mean():
    return nn.Sequential(nn.Flatten(), nn.AdaptiveAvgPool1d(1))

def pair():
    return nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(3, 2))

def first(scores):
    return scores[:, :1]

def second(scores):
    return scores[:, 1:]

def hollow():
    return nn.Conv2d(3, 2, 1, device="meta")
"""
MEAN = "net.py:mean", "--input-shape", "3,8,8", "--normalization", "unit"


@pytest.fixture(autouse=True)
def files(workdir, monkeypatch):
    """The photo is twice as wide as high: a white square between two black bars."""
    monkeypatch.setattr(sys, "path", sys.path[:])
    (workdir / "net.py").write_text(SOURCE)
    for folder in ("photos", "empty"):
        (workdir / folder).mkdir()
    Image.fromarray(np.pad(np.full((80, 80), 255, np.uint8), ((0, 0), (40, 40)))).save("photos/wide.png")


@pytest.fixture
def nobody():
    """An address of our own where nothing listens, so the device finishes."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{closed.getsockname()[1]}"


@pytest.fixture
def run(cli, nobody):
    return lambda *words, status=0: cli("run", *words, "--cut", "input", "--server", nobody, status=status)


@contextmanager
def disk_full_past(size_bytes):
    usual, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, usual)


@pytest.mark.parametrize("folder", ["fotos", "empty", "data/cifar10"])
def test_a_data_folder_without_images_is_refused(cli, run, folder):
    assert f"{folder}: there" in run("nin", "--data", folder, status=2).err
    for command in (["profile"], ["export", "--cut", "input"], ["serve", "--port", "0"]):
        assert f"{folder}: there" in cli(*command, "nin", "--data", folder, status=2).err


@pytest.mark.parametrize("flag", [("--data", "photos"), ("--normalization", "unit"), ("--resize", "crop")])
def test_what_is_only_for_images_is_refused_for_other_inputs(cli, flag):
    assert f"{' '.join(flag)} is not used" in cli("profile", "net.py:mean", "--input-shape", 5, *flag, status=2).err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("nin", "--data", "photos"), "untrained"),
        (MEAN, "synthetic images"),
        (("net.py:mean", "--input-shape", "5"), "made-up inputs"),
        ((*MEAN, "--data", "photos"), "wide.png: a photo of 160x80 pixels does not fit"),
        (("net.py:mean", "--input-shape", "3,8,16", "--data", "photos"), "State --normalization"),
    ],
)
def test_no_answer_that_rests_on_a_guess_is_saved(run, words, cause):
    assert cause in run(*words, "--save", "y.npz", status=2).err
    assert not Path("y.npz").exists()


def test_untrained_weights_are_timed_on_real_images_but_name_no_class(run):
    Path("data/cifar10").mkdir(parents=True)
    Path("data/cifar10/test_batch.bin").write_bytes(cifar_records(pictures(1, 32), [3]))
    (result,) = json.loads(run("nin", "--json").out)["results"]
    assert (result["label"], result["argmax"], result["class"]) == ("cat", None, None)
    assert result["device_ms"] > 0


@pytest.mark.parametrize(
    ("words", "mean"),
    [
        ((*MEAN, "--resize", "crop"), 1),
        ((*MEAN, "--resize", "stretch"), 1 / 2),
        ((*MEAN, "--resize", "pad"), 1 / 4 + 114 / 255 / 2),
        (("net.py:mean", "--input-shape", "3,8,16", "--normalization", "unit"), 1 / 2),
        (("net.py:mean", "--normalization", "unit"), 1),
    ],
)
def test_a_photo_is_fitted_as_stated(run, words, mean):
    run(*words, "--data", "photos", "--save", "y.npz")
    assert np.load("y.npz")["output"].item() == pytest.approx(mean, abs=0.04)


@pytest.mark.slow
def test_a_bundle_refuses_what_its_model_does(cli, run):
    bundle = write_bundle(profiler.load_model(MEAN[0], None, [MEAN[2]], "unit").splitter(), "bundle")
    with pytest.raises(profiler.InputError, match="160x80 pixels does not fit"):
        bundle.preprocess("photos/wide.png")
    assert bundle.preprocess(Image.new("L", (50, 50), 51)).mean() == pytest.approx(0.2)
    assert "fotos: there is no such folder" in run("bundle", "--data", "fotos", status=2).err
    cli("export", "nin", "--bundle", "bundle")
    assert "untrained" in run("bundle", "--data", "photos", "--save", "y.npz", status=2).err


def test_a_detector_takes_the_photos_own_size():
    subject = profiler.load_model("torchvision:ssdlite320_mobilenet_v3_large", photos="photos")
    found = subject.with_image(load_images(Path("photos")), 0).tensors[0]
    np.testing.assert_array_equal(found[0, 0], np.asarray(Image.open("photos/wide.png")) / 255)
    Image.new("RGB", (80, 40)).save("half.png")  # its boxes would be in another picture's pixels
    with pytest.raises(profiler.InputError, match="80x40 pixels does not fit"):
        subject.with_image(load_images(Path("half.png")), 0)


def test_one_channel_is_an_image_only_if_it_is_said_to_be(cli):
    def input_bytes(*flags):
        done = cli("profile", "net.py:mean", "--input-shape", "1,8,8", "--no-timing", "--json", *flags)
        return json.loads(done.out)["cuts"][0]["upload_bytes"]

    assert (input_bytes(), input_bytes("--normalization", "unit")) == (4 * 64, 64)


@pytest.mark.parametrize("kind", ["pt2", pytest.param("onnx", marks=pytest.mark.slow)])
def test_an_exported_head_rounds_nothing_to_pixels(cli, kind):
    cli("export", *MEAN, "--cut", "input", "--format", kind, "--out", "halves")
    path, pixels = Path(f"halves/head.{kind}"), pictures(2, 8)
    head = torch.export.load(path).module() if kind == "pt2" else lambda x: file_formats.load(path)([x])
    assert head(pixels / 255)[0].equal(pixels)
    for other in (pixels - 80.0, pixels / 256, torch.full(pixels.shape, torch.nan)):
        with pytest.raises(Exception, match="no image" if kind == "pt2" else "Gather"):
            head(other)


def test_a_profile_of_another_result_or_input_is_refused(cli, run, nobody):
    cli("profile", "net.py:pair", "--returns", "net.py:first", "--no-timing", "--encoding", "int8", "--out", "p.json")
    for flags in ([], ["--returns", "net.py:second"]):
        assert "for --returns net.py:first" in run("net.py:pair", *flags, "--profile", "p.json", status=2).err
    profile = profiler.Profile.load("p.json")
    for shapes, cause in (([], "result of 4 bytes, not 8"), (["3,8,8"], "input shape")):
        with pytest.raises(profiler.InputError, match=cause):
            Client(profiler.load_model("net.py:pair", None, shapes).splitter(), "input", nobody, profile=profile)


def test_factories_of_one_name_keep_their_own_profiles(cli):
    widths = {"a": 3, "b": 5, ".": 7}
    for folder, width in widths.items():
        Path(folder).mkdir(exist_ok=True)
        Path(folder, "same.py").write_text(f"import torch\ndef build(): return torch.nn.Linear(4, {width})\n")
    for folder in (*widths, Path("b").resolve()):
        cli("profile", f"{folder}/same.py:build", "--input-shape", 4, "--no-timing")
    assert len(list(Path("data/profiles").iterdir())) == 3
    for folder, width in widths.items():
        Path("s.yaml").write_text(f"users: {{count: 1, model: '{folder}/same.py:build'}}")
        assert optimizer.load_scenario("s.yaml").groups[0].model.macs == 4 * width


def test_a_model_without_values_is_refused():
    with pytest.raises(profiler.InputError, match=r"meta device.*CPU"):
        profiler.load_model("net.py:hollow")


def test_a_full_disk_keeps_the_last_checkpoint():
    (checkpoint := Checkpoint(Path("run.checkpoint"), {})).save({"steps": 1})
    with disk_full_past(20_000), pytest.raises(profiler.InputError, match=r"cannot write run\.checkpoint"):
        checkpoint.save({"steps": 2, "weights": torch.zeros(100_000)})
    assert checkpoint.load() == {"steps": 1}


@pytest.mark.parametrize("kind", ["pt2", *(pytest.param(x, marks=pytest.mark.slow) for x in ("onnx", "bundle"))])
def test_a_full_disk_keeps_the_earlier_export_whole(kind):
    def write(width):
        model, x = nn.Sequential(nn.Linear(4, 8), nn.Linear(8, width)), torch.randn(1, 4)
        if kind == "bundle":
            write_bundle(profiler.Splitter(model, x), "out")
        else:
            profiler.export(model, x, "0", "out", file_format=kind, encoding="int8-zstd")

    write(2)
    before = {file: file.read_bytes() for file in Path("out").iterdir()}
    with disk_full_past(1_000_000), pytest.raises(profiler.InputError, match=r"^cannot write out: "):
        write(50_000)
    assert {file: file.read_bytes() for file in Path("out").iterdir()} == before


def test_a_photo_that_does_not_fit_is_measured_on_its_centre():
    subject = profiler.load_model(MEAN[0], None, [MEAN[2]], "unit")
    assert ImageInputs(subject, load_images(Path("photos")))[0].tensors[0].mean() == pytest.approx(1, abs=0.04)


def test_a_top_1_at_chance_is_kept_only_for_a_stated_order(cli):
    torch.save({"2.weight": torch.tensor([[1.0] * 3, [-1.0] * 3]), "2.bias": torch.zeros(2)}, "w.pt")
    for name, grey in (("dark", 0), ("light", 255)):  # the model has them the other way round
        Path("set", name).mkdir(parents=True)
        for number in range(10):
            Image.new("L", (4, 4), grey).save(f"set/{name}/{number}.png")
    words = "profile", "net.py:pair", "--weights", "w.pt", "--data", "set", "--no-timing", "--json"
    guessed, stated = (json.loads(cli(*words, *more).out) for more in ([], ["--class-order", "alphabetical"]))
    assert (guessed["accuracy"], guessed["cuts"][0]["accuracy"], stated["accuracy"]) == (None, None, 0)


@pytest.mark.slow
def test_an_interrupted_run_keeps_the_finished_result(cli, monkeypatch):
    def save_and_stop(self, state):
        save(self, state)
        raise KeyboardInterrupt

    save = Checkpoint.save
    monkeypatch.setattr(Checkpoint, "save", save_and_stop)
    Path("data_batch_1.bin").write_bytes(cifar_records(pictures(30, 32), [0] * 30))
    for words in (["train", "nin"], ["compress", "net.py:pair"]):
        (out := Path(f"{words[0]}.safetensors")).write_bytes(b"finished")
        cli(*words, "--data", "data_batch_1.bin", "--out", out, status=130)
        assert (out.read_bytes(), out.with_suffix(".checkpoint").exists()) == (b"finished", True)
