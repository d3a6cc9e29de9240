"""What is rebuilt from a cut. A made-up clock sets the number of steps, so no figure depends on this machine."""

import json
import re
from itertools import count

import numpy as np
import pytest
import torch
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch import nn

import profiler
from profiler.graph.network import crossing_nodes, find_head
from profiler.measurement.timing import using_threads
from profiler.training.feature_maps import Layout, feature_map
from profiler.training.inversion import Decoder, train
from splitcore.errors import InputError, InputWarning
from tests.pictures import classifier, pictures
from tests.profiler.nets import Net

SEEN, UNSEEN = pictures(100) / 255, pictures(20, seed=1) / 255
MODEL = f"{__file__}:small"


def small():
    return classifier(), SEEN[:1]


def vectors():
    return nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 2)), torch.randn(1, 4)


@pytest.fixture(autouse=True)
def forty_steps_a_minute(monkeypatch):
    ticks = count()
    for module in ("leakage", "training.inversion"):
        monkeypatch.setattr(f"profiler.{module}.cpu_s", lambda: 60 / 45 * next(ticks))
    monkeypatch.setattr("profiler.leakage.ENOUGH_STEPS", 30)
    monkeypatch.setattr("profiler.leakage._SETTLED_SHARE", 1)
    monkeypatch.setattr("profiler.training.inversion._STEP_PIXELS", 2048)
    monkeypatch.setattr("profiler.training.inversion._WARM_UP_STEPS", 4)
    with using_threads(1):
        yield


@pytest.fixture(scope="module")
def traced():
    return profiler.Splitter(*small()), profiler.profile(*small(), timing=False)


def measured(traced, *cuts, inputs=SEEN, **keys):
    profile = traced[1].model_copy(deep=True)
    found = profiler.measure_leakage(traced[0], profile, inputs, **{"unseen": UNSEEN, "cuts": cuts} | keys)
    return {cut.name: cut.leakage.ssim for cut in profile.cuts if cut.leakage}, profile, found


def test_an_early_cut_gives_the_picture_away(traced):
    ssim, profile, found = measured(traced, "input", "0")
    assert ssim["input"] == 1
    assert ssim["0"] > 0.7 > 0.2 > profile.attack.mean_picture.ssim
    assert ssim.keys() == {"input", "0"}
    assert (found.originals == pictures(20, seed=1)[:8].numpy()).all()
    errors = np.abs(found.by_option["0", "float32"].pictures[:, None].astype(int) - found.originals).mean((2, 3, 4))
    assert errors.argmin(1).tolist() == list(range(8))
    mean = (255 * SEEN.mean(0)).round().byte().numpy()
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    scores = [
        (structural_similarity(x, mean, **wang), peak_signal_noise_ratio(x, mean)) for x in pictures(20, seed=1).numpy()
    ]
    guess = profile.attack.mean_picture
    assert (guess.ssim, guess.psnr_db) == pytest.approx(np.mean(scores, 0), abs=0.01)


def test_a_tensor_that_is_independent_of_the_picture_scores_as_a_guess():
    model = Net(lambda net, x, other: net.last(net.mix(other) + 0 * x), mix=nn.Conv2d(3, 3, 1), last=nn.Conv2d(3, 1, 1))
    seen, unseen = (list(zip(x, pictures(len(x), seed=len(x)) / 255, strict=True)) for x in (SEEN, UNSEEN))
    example = SEEN[:1], UNSEEN[:1]
    traced = profiler.Splitter(model, example), profiler.profile(model, example, timing=False)
    ssim, profile, _ = measured(traced, cut := traced[1].cuts[-2].name, inputs=seen, unseen=unseen)
    assert ssim == {cut: profile.attack.mean_picture.ssim}


def test_a_decoder_that_learns_nothing_does_not_make_an_earlier_cut_look_safe(traced, monkeypatch):
    def only_the_later(decoder, maps, originals, seconds):
        return train(decoder, maps, originals, seconds) if decoder.stride == 4 else [0] * 1000

    monkeypatch.setattr("profiler.leakage.train", only_the_later)
    monkeypatch.setattr("profiler.leakage._MOST_UNPLACED", 0)  # so the flattened map must be laid out again
    listed = traced[1].model_copy(deep=True)
    listed.cuts[1].encodings = [{"name": name, "upload_bytes": 1} for name in ("int8", "int2-zstd")]
    ssim, profile, _ = measured((traced[0], listed), "0", "2")
    fine, coarse = (each.leakage.ssim for each in profile.cuts[1].encodings)
    assert ssim["0"] >= ssim["2"] > 0.4
    assert fine == pytest.approx(ssim["2"], abs=0.01)
    assert profile.attack.mean_picture.ssim < coarse < fine - 0.01


def test_a_budget_that_is_too_small_gives_no_figure(traced):
    listed = traced[1].model_copy(deep=True)
    listed.cuts[1].leakage = {"ssim": 0}
    with pytest.warns(InputWarning, match="no leakage is recorded for 0 as float32.*--leakage-minutes"):
        assert measured((traced[0], listed), "0", minutes=0.3)[0] == {}


@pytest.mark.parametrize(
    ("values", "cause"), [(101, "a vector of 101 values needs as many pictures"), (4097, "cannot tell where 4,097")]
)
def test_a_long_vector_gets_no_figure(values, cause):
    model = nn.Sequential(nn.Flatten(), nn.Linear(SEEN[0].numel(), values), nn.Linear(values, 2))
    traced = profiler.Splitter(model, SEEN[:1]), profiler.profile(model, SEEN[:1], timing=False)
    with pytest.warns(InputWarning, match=cause):
        assert measured(traced, traced[1].cuts[-2].name)[0] == {}


def test_a_video_encoding_gets_no_figure(traced):
    listed = traced[1].model_copy(deep=True)
    listed.cuts[0].encodings = [{"name": "h264-30", "upload_bytes": 90, "leakage": {"ssim": 0}}]
    ssim, profile, _ = measured((traced[0], listed), "input")
    assert (ssim["input"], profile.cuts[0].encodings[0].leakage) == (1, None)


def test_a_decoder_that_is_still_learning_gives_no_figure(traced, monkeypatch):
    monkeypatch.setattr("profiler.leakage._SETTLED_SHARE", 0.05)
    with pytest.warns(InputWarning, match="still learning"):
        assert measured(traced, "0")[0] == {}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"inputs": SEEN[:99]}, "at least 100 pictures to learn from, found 99"),
        ({"inputs": UNSEEN.repeat(5, 1, 1, 1)}, "copies"),
        ({"minutes": float("nan")}, "must be above 0"),
        ({"cuts": ["5"]}, "not one of the profile's cuts that send"),
    ],
)
def test_what_cannot_be_measured_is_refused_before_the_training(traced, monkeypatch, keys, cause):
    monkeypatch.setattr("profiler.leakage.train", None)
    with pytest.raises(InputError, match=cause):
        measured(traced, "0", **keys)


def test_another_models_profile_is_refused(traced):
    with pytest.raises(InputError, match="other weights"):
        measured((traced[0], traced[1].model_copy(update={"fingerprint": "0"})), "0")


@pytest.mark.parametrize(
    "sent",
    [
        lambda net, y: y.permute(0, 2, 3, 1).flatten(1),
        lambda net, y: y.permute(0, 2, 3, 1) + 0,
        lambda net, y: torch.cat([net.token, y.flatten(2).transpose(1, 2)], 1) + 0,
    ],
    ids=["flattened", "channels last", "tokens"],
)
def test_each_value_is_laid_over_its_part_of_the_picture(sent):
    size = sent(Net(None, token=torch.ones(1, 1, 5)), torch.ones(1, 5, 4, 4)).shape[-1]
    parts = {"patches": nn.Conv2d(3, 5, 4, 4), "last": nn.Linear(size, 2), "token": torch.ones(1, 1, 5)}
    model = Net(lambda net, x: net.last(sent(net, net.patches(x))), **parts)
    splitter = profiler.Splitter(model, SEEN[:1])
    (node,) = crossing_nodes(splitter.network, find_head(splitter.network, splitter.cuts[-2]))
    maps = model.patches(SEEN[:1])
    torch.testing.assert_close(
        feature_map([Layout.of(splitter.network, node)], [sent(model, maps).flatten(1)])[:, :5], maps
    )


@pytest.mark.parametrize(("grid", "shape"), [((1, 1), (1, 28, 20)), ((13, 13), (3, 224, 224)), ((5, 3), (3, 70, 42))])
@pytest.mark.parametrize("has_bfloat16", [False, True])
def test_any_grid_is_decoded_to_the_pictures_size(grid, shape, has_bfloat16, monkeypatch):
    monkeypatch.setattr("torch.cpu.get_capabilities", lambda: {"bf16": has_bfloat16})
    maps, originals = torch.randn(4, 6, *grid), torch.zeros(4, *shape, dtype=torch.uint8)
    decoder = Decoder(maps, originals.shape[1:])
    assert list(train(decoder, decoder.prepared(maps), originals, 4))
    assert decoder.rebuild(maps).shape == originals.shape
    assert decoder.rebuild(maps).float().mean() < 127


@pytest.mark.slow
def test_from_a_folder_to_a_page_advice_and_an_export(cli, workdir):
    (workdir / "photos").mkdir()
    for index, each in enumerate(pictures(125).permute(0, 2, 3, 1).numpy()):
        Image.fromarray(each).save(workdir / "photos" / f"{index}.png")
    model = MODEL, "--normalization", "unit"
    words = "profile", *model, "--data", "photos", "--encoded-cut", "0", "--out", "p.json"
    assert "needs --leakage" in cli(*words, "--leakage-page", "p.html", status=2).err
    assert "no picture" in cli("profile", f"{__file__}:vectors", "--leakage", status=2).err
    assert "the mean picture" in cli(*words, "--leakage", "--leakage-page", "p.html", "--report", "r.html").out
    assert len(re.findall('alt="Rebuilt from', (workdir / "p.html").read_text())) == 2
    assert "Rebuilt from 0" not in (workdir / "r.html").read_text()
    assert (workdir / "p.json").stat().st_size < 6000
    for limit, cuts in (("--max-leakage=1", {"0", "5"}), ("--keep-input-private", {"5"})):
        ranking = json.loads(cli("advise", "p.json", "--uplink-mbps", 100, limit, "--json").out)["ranking"]
        assert {each["cut"] for each in ranking} == cuts
    export = "export", *model, "--cut", "0", "--profile", "p.json"
    assert "comes back from it with an SSIM" in cli(*export, "--keep-input-private", status=2).err
    assert "head.pt2" in cli(*export, "--max-leakage", 1).out
