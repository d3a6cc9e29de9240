"""Real inputs in, and outputs out."""

import json
import re
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file, save_file

import profiler
from profiler.inputs.arrays import read_arrays
from tests.servers import server_process

SOURCE = """
import torch
from torch import nn

class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.out = nn.Embedding(9, 4), nn.Linear(4, 2)

    def forward(self, tokens, scale):
        return {"tags": self.out(self.embed(tokens)) * scale}

def tagger():
    return Tagger(), (torch.ones(1, 3, dtype=torch.long), torch.ones(1, 1))

def brightness():
    model = nn.Sequential(nn.Flatten(), nn.Linear(3072, 2, bias=False))
    model[1].weight.data = torch.tensor([[-1e-3], [1e-3]]).repeat(1, 3072)
    return model.bfloat16()
"""


@pytest.fixture(autouse=True)
def nets(workdir, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    (workdir / "mine.py").write_text(SOURCE)


@pytest.mark.slow
def test_run_takes_arrays_of_another_length_and_saves_the_outputs(cli, workdir):
    rng = np.random.default_rng(0)
    tokens, scale = rng.integers(0, 9, (4, 600)), rng.random((4, 1))
    np.savez("in.npz", scale=scale, tokens=tokens)
    spec = f"{workdir}/mine.py:tagger"
    with server_process(["serve", spec, "--port", "0"]) as server:
        flags = "--cut", "embed", "--inputs", "in.npz", "--save", "out.safetensors", "--timeout", 120, "--json"
        record = json.loads(cli("run", spec, "--server", server.address, *flags).out)
    assert [result["sent_bytes"] for result in record["results"]] == [600 * 16 + 4] * 4
    expected = profiler.load_model(spec).model(torch.tensor(tokens), torch.tensor(scale[:, None]).float())
    torch.testing.assert_close(load_file("out.safetensors"), expected)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"tokens": torch.ones(2, 3)}, r"takes \['tokens', 'scale'\]"),
        ({"arr_0": torch.ones(2, 3) / 2, "arr_1": torch.ones(2, 1)}, "int64 cannot"),
        ({"tokens": torch.ones(2, 3), "scale": torch.ones(3, 1)}, "same number of samples"),
    ],
)
def test_arrays_that_do_not_fit(cli, arrays, message):
    np.savez("in.npz", **arrays)
    flags = "--server", "127.0.0.1:1", "--cut", "input", "--inputs", "in.npz"  # refused before it would connect
    assert re.search(message, cli("run", "mine.py:tagger", *flags, status=2).err)


def test_safetensors_are_read_without_torch(workdir):
    dtypes = torch.bfloat16, torch.float16, torch.float64, torch.int64, torch.uint8, torch.bool, torch.complex64
    tensors = {str(dtype): torch.tensor([[0, 1.5, 3]]).to(dtype) for dtype in dtypes}
    save_file(tensors, "in.safetensors")
    found = read_arrays(workdir / "in.safetensors")
    assert {name: x.tolist() for name, x in found.items()} == {name: x.tolist() for name, x in tensors.items()}


def test_a_half_precision_model_is_scored_on_its_own_two_classes(cli, workdir):
    for name, grey in (("cat", 20), ("dog", 230)):
        (workdir / "pets" / name).mkdir(parents=True)
        Image.new("L", (9, 9), grey).save(workdir / "pets" / name / "a.png")
    flags = "--data", "pets", "--accuracy-images", 2, "--encoding", "int8", "--no-timing", "--json"
    found = json.loads(cli("profile", "mine.py:brightness", *flags).out)
    assert (found["cuts"][0]["upload_bytes"], [cut["accuracy"] for cut in found["cuts"]]) == (3072, [1, 1])
