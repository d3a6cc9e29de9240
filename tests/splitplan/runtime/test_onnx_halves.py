"""A bundle on a device: its files, its threads, and values that its encodings cannot hold."""

import math
import os
import shutil
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

import profiler
from profiler.encodings.ranges import OutOfRange
from splitcore.errors import InputError
from splitplan.runtime import Bundle, serialization, write_bundle

pytestmark = pytest.mark.slow

X = torch.linspace(-3, 5, 64)[None]


def model(seed):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 4)).requires_grad_(False)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two models' bundles, in the folders 0 and 1."""
    folder = tmp_path_factory.mktemp("bundles")
    for seed, encoding in enumerate(("int4-zstd", "float16")):
        write_bundle(profiler.Splitter(model(seed), X, encoding=encoding), folder / str(seed))
    return folder


def answer(bundle):
    halves = bundle.device.halves("input", None)
    return halves.finish(halves.head([X.numpy()], {}))


@pytest.mark.parametrize("from_memory", [True, False])
def test_one_that_is_copied_over_keeps_its_answers_or_says_so(made, tmp_path, monkeypatch, from_memory):
    if not from_memory:  # as before onnxruntime 1.24
        monkeypatch.delattr(onnxruntime.SessionOptions.__mro__[0], "add_external_initializers_from_files_in_memory")
    folder = shutil.copytree(made / "0", tmp_path / "b")
    running, unused = Bundle(folder), Bundle(folder)
    answer(running)
    shutil.copytree(made / "1", folder, dirs_exist_ok=True)
    np.testing.assert_allclose(answer(running), model(0)(X), atol=1e-5)
    with pytest.raises(InputError, match=r"weights\.bin has changed since the bundle was opened"):
        answer(unused)
    np.testing.assert_allclose(answer(Bundle(folder)), model(1)(X), atol=1e-5)


def test_its_files_may_be_links(made, tmp_path):
    (tmp_path / "b").mkdir()
    for number, file in enumerate((made / "0").iterdir()):
        (tmp_path / "b" / file.name).symlink_to(shutil.copy(file, tmp_path / f"blob{number}"))
    np.testing.assert_allclose(answer(Bundle(tmp_path / "b")), model(0)(X), atol=1e-5)


ON_ONE_CORE = """
import os, sys
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
from splitplan.runtime import Bundle
device = Bundle(sys.argv[1]).device
halves = device.halves("input", None)
halves.finish(halves.head(*device.example()))
print(len({core for thread in os.listdir("/proc/self/task") for core in os.sched_getaffinity(int(thread))}))
"""


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="it needs Linux and two cores")
def test_its_threads_stay_on_the_cores_that_it_was_given(made):
    assert subprocess.check_output([sys.executable, "-c", ON_ONE_CORE, made / "0"]).strip() == b"1"


@pytest.mark.filterwarnings("error::splitcore.errors.InputWarning")
@pytest.mark.parametrize(("seed", "encoding"), list(enumerate(("int4-zstd", "float16"))))
@pytest.mark.parametrize(
    ("odd", "is_lost"),
    [([1], False), ([math.nan, math.inf, -math.inf, -3.4e38], False), ([0, -math.inf] * 32, False), ([-1e9], True)],
)
def test_it_sends_odd_values_as_torch_does(made, seed, encoding, odd, is_lost):
    x = torch.cat([torch.tensor([odd]), X[:, len(odd) :]], 1)
    splitter, sent = profiler.Splitter(model(seed), X), []
    halves, head = Bundle(made / str(seed)).device.halves("input", encoding), splitter.split("input", encoding)[0]
    for send in (lambda: serialization.unpack(halves.head([x.numpy()], {}).body), lambda: head(x)):
        with pytest.raises(OutOfRange, match="a tensor at the cut holds") if is_lost else nullcontext():
            sent.append(splitter.codec_table.at("input", encoding, head.codecs).receive(send()))
    torch.testing.assert_close(sent[:1], sent[1:], equal_nan=True)


def test_one_from_before_special_values_were_kept_says_so(made):
    bundle = Bundle(made / "0")
    bundle.manifest.keeps_special_values = False
    with pytest.raises(OutOfRange, match="Export the bundle again"):
        bundle.device.halves("input", "int4-zstd").head([(1 / X.round()).numpy()], {})
