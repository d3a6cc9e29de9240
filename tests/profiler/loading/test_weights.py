from fractions import Fraction

import pytest
import torch
from safetensors.torch import save_file

import profiler


@pytest.mark.parametrize("form", ["plain", "wrapped", "prefixed", "safetensors"])
def test_weights_load_in_each_form(tmp_path, form):
    state = {key: value + 1 for key, value in profiler.load_model("nin").model.state_dict().items()}
    prefixed = {f"module.{key}": value for key, value in state.items()}
    path = tmp_path / ("w.safetensors" if form == "safetensors" else "w.pt")
    if form == "safetensors":
        save_file(prefixed, path)
    else:
        torch.save({"plain": state, "wrapped": {"state_dict": prefixed, "epoch": 3}, "prefixed": prefixed}[form], path)
    torch.testing.assert_close(dict(profiler.load_model("nin", path).model.state_dict()), state)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda state: state | {"conv9.bias": torch.ones(100)},
            r"'conv9.bias' has shape \[100\], the model needs \[10\]",
        ),
        (lambda state: {"fc.weight": torch.ones(1)}, "18 keys missing.*1 keys unexpected"),
        (lambda state: Fraction(1, 2), "objects other than tensors"),
    ],
)
def test_a_checkpoint_that_does_not_fit(tmp_path, change, message):
    torch.save(change(profiler.load_model("nin").model.state_dict()), tmp_path / "w.pt")
    with pytest.raises(profiler.InputError, match=message):
        profiler.load_model("nin", tmp_path / "w.pt")
