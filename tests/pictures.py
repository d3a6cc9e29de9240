"""Smooth made-up pictures, and small models whose answers depend on them."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn


def pictures(count, side=16, seed=0, channels=3):
    """uint8 [count, channels, side, side]."""
    generator = torch.Generator().manual_seed(seed)
    coarse = F.interpolate(torch.rand(count, channels, 4, 4, generator=generator), side, mode="bicubic")
    return (255 * coarse + 2 * torch.randn(coarse.shape, generator=generator)).clamp(0, 255).to(torch.uint8)


def centred(model, last, inputs):
    """Shift the scores so that every class is chosen about as often, as after training."""
    with torch.no_grad():
        last.bias -= model.eval()(inputs).mean(0)
    return model


def classifier(side=16):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = nn.Conv2d(3, 8, 3, 2, 1), nn.ReLU(), nn.Conv2d(8, 8, 3, 2, 1), nn.ReLU(), nn.Flatten()
        model = nn.Sequential(*layers, nn.Linear(side * side // 2, 10))
    return centred(model, model[-1], pictures(64, side) / 255)


def cifar_records(pixels, labels):
    """The binary version's bytes."""
    return np.column_stack([np.asarray(labels), np.asarray(pixels).reshape(len(labels), -1)]).astype(np.uint8).tobytes()
