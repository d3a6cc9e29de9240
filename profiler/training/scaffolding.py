"""Batch norm after every hidden layer while a model trains, folded into the weights afterwards."""

import copy

import torch
from torch import nn
from torch.nn.utils import fuse_conv_bn_eval, fuse_linear_bn_eval

_SCORE_OFFSET = 8.0  # softmax ignores it, and it keeps a ReLU on the scores out of the way


class Scaffold(nn.Sequential):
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
            nn.init.constant_(
                last.bias, _SCORE_OFFSET * any(isinstance(x, nn.ReLU) for x in layers[layers.index(last) :])
            )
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
