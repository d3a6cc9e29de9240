"""torchvision:NAME, built as torchvision itself builds it for pretrained weights."""

import math
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from profiler.encodings.normalization import NORMALIZATIONS, Normalization
from profiler.inputs.pictures import Framing
from profiler.inputs.shapes import InputShape
from profiler.loading.built import PRETRAINED, LoadedModel, downloading, own_size_remark
from profiler.loading.checkpoints import CheckpointFile, read_checkpoint
from profiler.loading.preprocessing import LibraryTransform, following
from profiler.loading.weights import load_checkpoint, with_its_classes
from splitcore.errors import InputError, InputWarning, located, unknown
from splitcore.profile import UNTRAINED

_WITH_TRANSFORM_INPUT = ("googlenet", "inception_v3")
_WITHOUT_EPSILON = (
    "fasterrcnn_resnet50_fpn",
    "maskrcnn_resnet50_fpn",
    "keypointrcnn_resnet50_fpn",
    "retinanet_resnet50_fpn",
)
_USUAL_SIDE, _FRAMES, _FLOW_SIDE = 224, 16, 256


def build(
    name: str, weights: Path | None, key: str | None, transform_input: bool | None, pretrained: bool = False
) -> LoadedModel:
    from torchvision import models

    if name not in models.list_models():
        raise unknown("torchvision model", name, models.list_models(models) + models.list_models())
    kinds = ("detection", "segmentation", "video", "optical_flow")
    kind = next((kind for kind in kinds if name in models.list_models(getattr(models, kind))), "classification")
    options: dict[str, Any] = {}
    if kind in ("detection", "segmentation"):
        options = {"weights_backbone": None}  # or torchvision would download them
    elif name.endswith(_WITH_TRANSFORM_INPUT):  # their auxiliary heads serve training alone
        transforms = bool(weights) if transform_input is None else transform_input
        options = {"aux_logits": False, "init_weights": False, "transform_input": transforms}
        if weights and transform_input is None:
            message = (
                "a checkpoint does not record transform_input, so it is on, as in torchvision's pretrained weights"
            )
            warnings.warn(f"{message}. For weights trained from scratch, pass --no-transform-input", InputWarning, 3)
    make = partial(models.get_model, name, weights=None, **options)
    has_usual_classes = True
    if pretrained:
        with downloading(f"cannot get the pretrained weights of torchvision:{name}"):
            chosen = {} if transform_input is None else {"transform_input": transform_input}
            model = models.get_model(name, weights="DEFAULT", progress=False, **chosen)
    elif weights:
        with located(weights):
            model, has_usual_classes = _trained(name, make, read_checkpoint(weights), key)
    else:
        model = make()

    # A downloaded file's name says which weights it holds, and they differ in how a photo is prepared.
    published = models.get_model_weights(name)
    named = (each for each in published if weights and each.url.endswith(f"/{weights.name}"))
    chosen_weights = next(named, published.DEFAULT)
    preset, classes = chosen_weights.transforms(), chosen_weights.meta.get("categories", ())
    source = weights.name if weights else PRETRAINED if pretrained else UNTRAINED
    built = partial(LoadedModel, f"torchvision:{name}", model, source, classes=classes if has_usual_classes else ())
    if kind == "detection":  # a detector normalises and resizes by itself
        shape: tuple[int, ...] = (3, *(model.transform.fixed_size or model.transform.min_size[-1:] * 2))
        unit = NORMALIZATIONS["unit"]
        framing = following(LibraryTransform(preset, unit, shape, follows_aspect=True))
        return built(None, [InputShape(shape)], own_size_remark(name, shape), unit, framing)
    if kind == "video":
        shape = (3, _FRAMES, *preset.crop_size)
        return built(None, [InputShape(shape)], own_size_remark(name, shape))
    if kind == "optical_flow":
        shape = (3, _FLOW_SIDE, _FLOW_SIDE)
        return built(None, [InputShape(shape)] * 2, own_size_remark(name, shape), NORMALIZATIONS["signed"])
    own = preset.resize_size[0] if kind == "segmentation" else getattr(model, "image_size", preset.crop_size[0])
    side = own if source != UNTRAINED or name.endswith("inception_v3") or hasattr(model, "image_size") else _USUAL_SIDE
    remark = own_size_remark(name, (3, side, side))
    if side != own:
        remark = f"{name} is taken at {side}x{side}, but its own size is {own}x{own}: pass --input-shape 3,{own},{own}"
    normalization = Normalization(tuple(preset.mean), tuple(preset.std))
    if kind == "segmentation":
        framing = following(LibraryTransform(preset, normalization, (3, side, side), follows_aspect=True))
    else:
        crop = preset.crop_size[0]
        library = LibraryTransform(preset, normalization, (3, crop, crop), follows_aspect=False)
        framing = Framing(crop, preset.resize_size[0], preset.interpolation.value, library=library)
    return built(None, [InputShape((3, side, side))], remark, normalization, framing)


def check_takes_transform_input(spec: str) -> None:
    if not (spec.startswith("torchvision:") and spec.endswith(_WITH_TRANSFORM_INPUT)):
        raise InputError("transform_input is a setting of torchvision:googlenet and torchvision:inception_v3 alone")


def _trained(name: str, make: Any, checkpoint: CheckpointFile, key: str | None) -> tuple[nn.Module, bool]:
    """And whether it has as many classes as the published weights."""
    tensors = checkpoint.tensors
    if name.startswith("densenet"):  # the published files are from when a module's name could hold a dot
        checkpoint.tensors = {re.sub(r"(denselayer\d+\.\w+)\.([12])\.", r"\1\2.", old): x for old, x in tensors.items()}
    positions = [x for old, x in tensors.items() if old.endswith("encoder.pos_embedding")]
    if name.startswith("vit_") and positions:
        make = partial(make, image_size=math.isqrt(positions[0].shape[1] - 1) * int(name.rpartition("_")[2]))
    model, classes = with_its_classes(make, checkpoint, key)
    # A segmentation model returns its auxiliary head's result too, unless fine-tuning left that head behind.
    auxiliary = [len(x) for old, x in tensors.items() if old.endswith("aux_classifier.4.bias")]
    if auxiliary and hasattr(model, "aux_classifier") and auxiliary[0] == model.classifier[-1].out_channels:  # type: ignore[index, union-attr]
        model = make(aux_loss=True, num_classes=classes)
    if name in _WITHOUT_EPSILON and not any(old.endswith("num_batches_tracked") for old in tensors):
        for module in model.modules():  # frozen statistics, as in the COCO weights, which were trained without it
            if isinstance(module, nn.BatchNorm2d):
                module.eps = 1e-30
    load_checkpoint(model, checkpoint, key)
    return model, classes is None
