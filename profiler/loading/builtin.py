"""The built-in models, by name. Listing them needs no torch."""

import runpy
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import nn

BUILT_IN = {"nin": "nin.py:nin", "yolov2-tiny": "yolo.py:yolov2_tiny", "vgg16": "vgg.py:vgg16"}


def build(name: str) -> "nn.Module":
    """A built-in with random weights that keep the signal alive, so that its output depends on its input."""
    from torch import nn

    # By path, because `import models` may well find the user's package. For the same reason ours has no
    # __init__.py: a namespace package never hides another.
    file, factory = BUILT_IN[name].split(":")
    model = runpy.run_path(str(Path(__file__).parents[2] / "models" / file))[factory]()
    for module in model.modules():
        if isinstance(module, nn.Conv2d | nn.Linear):
            nn.init.kaiming_normal_(module.weight, nonlinearity="relu")
    return model
