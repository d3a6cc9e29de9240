"""Checkpoints as training leaves them."""

import argparse
import json
import pathlib

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import profiler
from profiler.loading.weights import load_weights


def network(blocks=2):
    body = nn.Sequential(*(nn.Linear(3, 3) for _ in range(blocks)))
    return nn.ModuleDict({"body": body, "norm": nn.BatchNorm1d(3)})


def under(prefix, state):
    return {prefix + key: value for key, value in state.items()}


def loaded(path, key=None):
    load_weights(model := network(), path, key)
    return dict(model.state_dict())


def saved(folder, content):
    torch.save(content, folder / "w.ckpt")
    return folder / "w.ckpt"


@pytest.fixture
def state():
    return dict(network().state_dict())


def test_what_lies_beside_the_weights_is_skipped_and_named(tmp_path, state):
    settings = argparse.Namespace(out=pathlib.Path("runs"), mean=np.ones(3))
    inner = under("wrapper.net.module.", {key.replace("y.1", "y.1._orig_mod"): value for key, value in state.items()})
    inner |= {"criterion.weight": torch.ones(3), "ema_updates": torch.tensor(9)}
    content = {"state_dict": inner, "args": settings, "best": np.float64(0.9), "epoch": 4}
    with pytest.warns(profiler.InputWarning, match="criterion.weight, state_dict.ema_updates, args, best$"):
        torch.testing.assert_close(loaded(saved(tmp_path, content)), state)


def test_of_two_sets_the_average_is_taken_only_when_asked_for(tmp_path, state):
    average = dict(network().state_dict())
    path = saved(tmp_path, {"model_ema": under("module.", average), "student": state})
    with pytest.warns(profiler.InputWarning, match="took 'student', not 'model_ema'"):
        torch.testing.assert_close(loaded(path), state)
    torch.testing.assert_close(loaded(path, "model_ema"), average)
    with pytest.raises(profiler.InputError, match="did you mean 'model_ema'"):
        loaded(path, "modelema")


def test_shards_by_folder_index_or_any_one_of_them(tmp_path, state):
    names = {key: f"model-0000{1 + index % 2}-of-00002.safetensors" for index, key in enumerate(state)}
    for name in set(names.values()):
        save_file({key: state[key] for key in state if names[key] == name}, tmp_path / name)
    for path in (tmp_path, tmp_path / name):
        torch.testing.assert_close(loaded(path), state)
    (index := tmp_path / "model.safetensors.index.json").write_text(json.dumps({"weight_map": names}))
    torch.testing.assert_close(loaded(index), state)
    (tmp_path / name).unlink()
    with pytest.raises(profiler.InputError, match=f"{name} is missing"):
        loaded(tmp_path)


def test_a_library_translates_its_old_names(tmp_path):
    with pytest.warns(FutureWarning):
        old = nn.utils.weight_norm(nn.Linear(3, 2))
    new = nn.utils.parametrizations.weight_norm(nn.Linear(3, 2))
    load_weights(new, saved(tmp_path, old.state_dict()))
    torch.testing.assert_close(new.weight, old.weight)


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda state, _: under("net.", dict(list(state.items())[1:])), "1 keys missing, such as 'body.0.weight'"),
        (lambda state, _: network(3).state_dict(), "2 keys unexpected, such as 'body.2.weight'"),
        (lambda state, _: state | {"project.weight": torch.ones(3, 3)}, "has no layer for 'project.weight'"),
        (lambda state, _: {"a_to_b": state, "b_to_a": state}, "choose with --weights-key among 'a_to_b', 'b_to_a'"),
        (lambda state, folder: {"model": state, "hook": Touches(folder / "ran")}, r"other than tensors \(.*open\)"),
    ],
    ids=["a missing weight", "a deeper model", "a further layer", "two models", "code"],
)
def test_what_stays_an_error(tmp_path, state, content, message):
    with pytest.raises(profiler.InputError, match=message):
        loaded(saved(tmp_path, content(state, tmp_path)))
    assert not (tmp_path / "ran").exists()
