"""A recipe that takes NiN or VGG16 most of the way on CIFAR-10.

Muon (Jordan et al. 2024) moves the hidden layers, whose length is held fixed since batch norm follows them; Adam
moves the rest. The first steps see smaller images, and the learning rate falls in a straight line to zero.
"""

import copy
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_eval, fuse_linear_bn_eval

from profiler.encodings.normalization import NORMALIZATIONS
from profiler.training.checkpoints import Checkpoint, batch_indices, fast_arithmetic, flipped_and_shifted
from splitcore.progress import Progress, silent

EPOCHS = {"nin": 8, "vgg16": 5}

_BATCH = 200
_MUON_RATE, _ADAM_RATE = 0.07, 0.006
_WARM_UP_SHARE = 0.03
_SMALL_SHARE, _SMALL_SIDE_PX = 0.6, 24
_SCORE_OFFSET = 8.0  # softmax ignores it, and it keeps a ReLU on the scores out of the way
_IMAGE = NORMALIZATIONS["cifar10"]


def train_classifier(
    model: nn.Module,
    pixels: np.ndarray,
    labels: np.ndarray,
    *,
    epochs: int,
    seed: int = 0,
    checkpoint: Path | None = None,
    progress: Progress = silent,
) -> None:
    """Train a chain of layers in place, from scratch or from `checkpoint`, on uint8 [images, 3, 32, 32]."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        learner = _Learner(TrainingCopy(model))
    data = hashlib.sha256(pixels.tobytes() + labels.tobytes()).hexdigest()
    saved = Checkpoint(checkpoint, {"model": repr(model), "images": data, "epochs": epochs, "seed": seed})
    if state := saved.load():
        learner.load_state_dict(state)
    steps = epochs * max(len(pixels) // _BATCH, 1)
    while learner.steps_done < steps:
        step = learner.steps_done
        chosen = batch_indices(step, _BATCH, len(pixels), seed)
        images = flipped_and_shifted(_IMAGE.to_floats(torch.from_numpy(pixels[chosen])), step, seed)
        if step < _SMALL_SHARE * steps:
            images = functional.interpolate(images, _SMALL_SIDE_PX, mode="bilinear")
        rate = min((step + 1) / (_WARM_UP_SHARE * steps), 1 - step / steps)
        learner.step(images, torch.from_numpy(labels[chosen]), rate)
        if saved.due:
            saved.save(learner.state_dict())
        progress("Training, steps", learner.steps_done, steps)
    saved.save(learner.state_dict())
    learner.trained.fold_into(model)
    model.load_state_dict(compact(model.state_dict()))  # as a file will hold it
    model.eval()


@torch.no_grad()
def top1(model: nn.Module, pixels: np.ndarray, labels: np.ndarray) -> float:
    guesses = [model(_IMAGE.to_floats(batch)).argmax(1) for batch in torch.from_numpy(pixels.copy()).split(_BATCH)]
    return float((torch.cat(guesses).numpy() == labels).mean())


def compact(state: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Matrices and kernels in float16, unless their values are too large or too small for it."""

    def fits(tensor: torch.Tensor) -> bool:
        is_matrix = tensor.is_floating_point() and tensor.dim() > 1
        return is_matrix and bool((tensor.half() - tensor).norm() <= 5e-4 * tensor.norm())

    return {name: (each.half() if fits(each) else each).detach().contiguous() for name, each in state.items()}


class TrainingCopy(nn.Sequential):
    """A copy of a chain of layers that learns faster: freshly initialised, normalised, and without dropout."""

    def __init__(self, model: nn.Module) -> None:
        layers = [copy.deepcopy(layer) for layer in _leaves(model)]
        *hidden, last = [layer for layer in layers if isinstance(layer, nn.Conv2d | nn.Linear)]
        for index, (layer, following) in enumerate(zip(layers, [*layers[1:], None], strict=True)):
            if isinstance(layer, nn.Conv2d | nn.Linear) and layer is not last:
                _initialise(layer, keep_signal=layer is not hidden[0])
                if not isinstance(following, nn.BatchNorm2d):
                    norm = nn.BatchNorm2d if isinstance(layer, nn.Conv2d) else nn.BatchNorm1d
                    layers[index] = nn.Sequential(layer, norm(len(layer.weight)))
            elif isinstance(layer, nn.MaxPool2d):
                layer.ceil_mode = True  # so that a smaller image reaches the end
            elif isinstance(layer, nn.Dropout):
                layer.p = 0.0  # a few epochs are too few to overfit
        nn.init.zeros_(last.weight)
        if last.bias is not None:
            ends_in_relu = any(isinstance(layer, nn.ReLU) for layer in layers[layers.index(last) :])
            nn.init.constant_(last.bias, _SCORE_OFFSET * ends_in_relu)
        super().__init__(*layers)
        self.hidden_weights = [layer.weight for layer in hidden]

    def fold_into(self, model: nn.Module) -> None:
        """Give `model` the weights with which it computes what this does in evaluation mode."""
        self.eval()
        for target, layer in zip(_leaves(model), self, strict=True):
            if isinstance(layer, nn.Sequential):
                fuse = fuse_conv_bn_eval if isinstance(layer[0], nn.Conv2d) else fuse_linear_bn_eval
                layer = fuse(*layer)
            target.load_state_dict(layer.state_dict())


def _leaves(model: nn.Module) -> list[nn.Module]:
    return [module for module in model.modules() if not list(module.children())]


@torch.no_grad()
def _initialise(layer: nn.Conv2d | nn.Linear, keep_signal: bool) -> None:
    """Rows of unit length. Most start near the identity, so that a deep chain first acts as a shallow one."""
    weight = layer.weight
    weight.normal_(std=weight[0].numel() ** -0.5)
    if keep_signal:
        kept = min(weight.shape[:2])
        identity = nn.init.dirac_ if weight.dim() > 2 else nn.init.eye_
        weight[:kept] = 0.3 * weight[:kept] + 0.95 * identity(torch.empty_like(weight[:kept]))
    if layer.bias is not None:
        layer.bias.zero_()


class _Learner:
    def __init__(self, trained: TrainingCopy) -> None:
        self.trained, self.steps_done = trained.train(), 0
        trained.to(memory_format=torch.channels_last)
        hidden = {id(weight) for weight in trained.hidden_weights}
        self._matrices = [_as_matrix(weight.detach()) for weight in trained.hidden_weights]
        self._muon = torch.optim.Muon(self._matrices, weight_decay=0, momentum=0.7, ns_steps=3)
        self._adam = torch.optim.Adam([each for each in trained.parameters() if id(each) not in hidden])

    def step(self, images: torch.Tensor, labels: torch.Tensor, rate: float) -> None:
        self.trained.zero_grad()
        with fast_arithmetic():
            scores = self.trained(images.contiguous(memory_format=torch.channels_last))
        functional.cross_entropy(scores.float(), labels, label_smoothing=0.1).backward()
        for matrix, weight in zip(self._matrices, self.trained.hidden_weights, strict=True):
            assert weight.grad is not None
            matrix.grad = _as_matrix(weight.grad)
        for optimizer, peak in ((self._muon, _MUON_RATE), (self._adam, _ADAM_RATE)):
            optimizer.param_groups[0]["lr"] = peak * rate
            optimizer.step()
        for matrix in self._matrices:
            matrix.mul_(len(matrix) ** 0.5 / matrix.norm())
        self.steps_done += 1

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts().items()} | {"steps": self.steps_done}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self.steps_done = state["steps"]

    def _parts(self) -> dict[str, Any]:
        return {"scaffold": self.trained, "muon": self._muon, "adam": self._adam}  # as checkpoints name them


def _as_matrix(weight: torch.Tensor) -> torch.Tensor:
    """A view with a row for each output, since torch's Muon takes matrices only. Kernels are channels-last."""
    return weight.movedim(1, -1).view(len(weight), -1)
