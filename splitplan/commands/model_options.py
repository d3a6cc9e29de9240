"""Flags of the commands that load a model."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_FORMS = "torchvision:NAME, timm:NAME, hf:FOLDER, file.py:factory, package.module:factory or file.pt2"

Model = Annotated[str, Argument(help=f"nin, yolov2-tiny, vgg16, {_FORMS}.")]
Weights = Annotated[Path | None, Option(metavar="PATH", help="A checkpoint: .pt, .safetensors, shards or a folder.")]
WeightsKey = Annotated[
    str | None, Option(metavar="KEY", help="Which set of weights, where the checkpoint has several.")
]
TransformInput = Annotated[
    bool | None,
    Option(
        "--transform-input/--no-transform-input",
        help="For torchvision's GoogLeNet and Inception v3. Default: on with --weights, as when pretrained.",
        show_default=False,
    ),
]
CachedTokens = Annotated[
    int | None, Option(min=1, max=2**20, metavar="N", help="Take one decoding step after N tokens, not a prompt.")
]
ClassOrder = Annotated[
    str | None, Option(metavar="NAME", help="How class folders are numbered: numeric or alphabetical.")
]
