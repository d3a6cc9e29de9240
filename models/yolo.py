"""Tiny YOLOv2 (Redmon and Farhadi 2017), darknet's VOC variant."""

import math
from collections import OrderedDict

from torch import nn

_ANCHORS = 5


def yolov2_tiny(classes: int = 10) -> nn.Sequential:
    """Gives, for each anchor of each 32x32 patch, a box, its confidence and the class scores."""
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    channels = 3
    for number, width in enumerate((16, 32, 64, 128, 256, 512, 1024, 1024), 1):
        layers[f"conv{number}"] = nn.Conv2d(channels, width, 3, padding=1, bias=False)
        layers[f"norm{number}"] = nn.BatchNorm2d(width)
        layers[f"leaky{number}"] = nn.LeakyReLU(0.1, inplace=True)
        if number == 6:  # darknet's last pool keeps the size
            layers["pad6"] = nn.ConstantPad2d((0, 1, 0, 1), -math.inf)
        if number <= 6:
            layers[f"pool{number}"] = nn.MaxPool2d(2, stride=1 if number == 6 else 2)
        channels = width
    layers["conv9"] = nn.Conv2d(channels, _ANCHORS * (5 + classes), 1)
    return nn.Sequential(layers)
