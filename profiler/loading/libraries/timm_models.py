"""timm:NAME, with the input size and preparation that timm lists for it."""

import math
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from profiler.encodings.normalization import Normalization
from profiler.inputs.pictures import Framing
from profiler.inputs.shapes import InputShape
from profiler.loading.built import PRETRAINED, UNTRAINED, Built, downloading, own_size_remark
from profiler.loading.checkpoints import read_checkpoint
from profiler.loading.libraries.preparing import Library
from profiler.loading.weights import load_checkpoint, with_its_classes
from splitcore.errors import InputError, InputWarning, located, unknown


def build(name: str, weights: Path | None, key: str | None, pretrained: bool = False) -> Built:
    if not find_spec("timm"):
        raise InputError("timm:NAME needs timm: pip install timm")
    import timm

    # Only timm's own names: it would fetch the configuration of an hf-hub: name.
    if not timm.is_model(name) or ("." in name and name not in timm.list_pretrained()):
        raise unknown("timm model", name, timm.list_pretrained() if timm.is_model(name) else timm.list_models())
    make = partial(timm.create_model, name, pretrained=False)
    if weights:
        with located(weights):
            checkpoint = read_checkpoint(weights)
            model = with_its_classes(make, checkpoint, key)[0]
            load_checkpoint(model, checkpoint, key)
    elif pretrained:
        with downloading(f"cannot get the pretrained weights of timm:{name}"):
            model = make(pretrained=True)
    else:
        model = make()
        if "." in name:
            warnings.warn(f"timm:{name} is untrained, whatever its tag; add --weights pretrained", InputWarning, 4)
    data = timm.data.resolve_model_data_config(model)
    shape = tuple(data["input_size"])
    normalization = Normalization(tuple(data["mean"]), tuple(data["std"]))
    framing = Framing(
        shape[1],
        math.floor(shape[1] / data["crop_pct"]),
        data["interpolation"],
        keeps_aspect=data["crop_mode"] != "squash",
        border=tuple(round(255 * mean) for mean in data["mean"]) if data["crop_mode"] == "border" else None,
        library=Library(timm.data.create_transform(**data), normalization, shape, follows_aspect=False),
    )
    return Built(
        f"timm:{name}",
        model,
        weights.name if weights else PRETRAINED if pretrained else UNTRAINED,
        shapes=[InputShape(shape)],
        remark=own_size_remark(name, shape),
        normalization=normalization,
        framing=framing,
        classes=_classes(model),
    )


def _classes(model: Any) -> list[str]:
    """One of ImageNet's sets is known by its size."""
    import timm

    if stated := model.pretrained_cfg.get("label_names"):
        return list(stated)
    subset = timm.data.infer_imagenet_subset(model)
    return list(timm.data.ImageNetInfo(subset).label_descriptions(detailed=False)) if subset else []
