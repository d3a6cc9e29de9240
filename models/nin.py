"""Network in Network (Lin et al. 2014) for CIFAR-10."""

from collections import OrderedDict

from torch import nn


def nin(classes: int = 10) -> nn.Sequential:
    blocks = (
        (5, (192, 160, 96), nn.MaxPool2d(3, 2, ceil_mode=True)),
        (5, (192, 192, 192), nn.AvgPool2d(3, 2, ceil_mode=True)),
        (3, (192, 192, classes), nn.AdaptiveAvgPool2d(1)),
    )
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    channels, number = 3, 0
    for block, (first_kernel, widths, pool) in enumerate(blocks, 1):
        for kernel, width in zip((first_kernel, 1, 1), widths, strict=True):
            number += 1
            layers[f"conv{number}"] = nn.Conv2d(channels, width, kernel, padding=kernel // 2)
            layers[f"relu{number}"] = nn.ReLU(inplace=True)
            channels = width
        layers[f"pool{block}"] = pool
    layers["flatten"] = nn.Flatten()
    return nn.Sequential(layers)
