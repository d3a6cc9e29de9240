"""timm:NAME, with the input size, preparation and classes that timm lists for it, or that its weights' folder does."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import yaml

from profiler.calls.example import describe_failure
from profiler.encodings.normalization import Normalization
from profiler.inputs.pictures import Framing
from profiler.inputs.shapes import InputShape
from profiler.loading import hub
from profiler.loading.built import PRETRAINED, LoadedModel, downloading, own_size_remark
from profiler.loading.checkpoints import read_checkpoint
from profiler.loading.preprocessing import LibraryTransform
from profiler.loading.weights import load_checkpoint, with_its_classes
from splitcore.errors import InputError, located, unknown
from splitcore.profile import UNTRAINED

_HUB, _FOLDER = ("hf-hub:", "hf_hub:"), "local-dir:"


def build(name: str, weights: Path | None, key: str | None, pretrained: bool = False) -> LoadedModel:
    """A tag, a repository or a folder names weights too, so it gets them unless `weights` are given."""
    if not find_spec("timm"):
        raise InputError("timm:NAME needs timm: pip install timm")
    hub.only_download()
    import timm

    is_listed = not name.startswith((*_HUB, _FOLDER))
    if is_listed and (not timm.is_model(name) or ("." in name and name not in timm.list_pretrained())):
        raise unknown("timm model", name, timm.list_pretrained() if timm.is_model(name) else timm.list_models())
    if name.startswith(_FOLDER):
        weights = weights or Path(name.removeprefix(_FOLDER))
    model: Any
    if weights:
        with located(weights):
            model, data = _trained(name, weights, key)
        return described(
            LoadedModel(f"timm:{name}", model, weights.name), model.pretrained_cfg, data, model.num_classes
        )
    if pretrained := pretrained or "." in name or not is_listed:
        with downloading(f"cannot get the pretrained weights of timm:{name}"):
            model = timm.create_model(name, pretrained=True)
    else:
        model = timm.create_model(name)
    built = LoadedModel(f"timm:{name}", model, PRETRAINED if pretrained else UNTRAINED)
    return described(built, model.pretrained_cfg, {}, model.num_classes)


def _trained(name: str, weights: Path, key: str | None) -> tuple[Any, dict[str, Any]]:
    """With the arguments that it was trained with. timm leaves a config.json or an args.yaml beside its weights."""
    import timm

    checkpoint, folder = read_checkpoint(weights), weights if weights.is_dir() else weights.parent
    saved_as, arguments = hub.read_json(folder / "config.json").get("architecture"), _arguments(folder / "args.yaml")
    architecture, source = name.partition(".")[0], name
    if timm.is_model(architecture) and isinstance(saved_as, str) and timm.is_model(saved_as):
        if saved_as.partition(".")[0] != architecture:
            raise InputError(f"its config.json is for {saved_as}, not {architecture}; give timm:{saved_as}")
        source, arguments = f"{_FOLDER}{folder}", {}
    elif str(arguments.get("model")).partition(".")[0] == architecture:
        source = arguments["model"] if arguments["model"] in timm.list_pretrained() else name
    else:
        arguments = {}
    try:
        options: dict[str, Any] = {"in_chans": arguments.get("in_chans"), "global_pool": arguments.get("gp")}
        make = partial(timm.create_model, source, **options | (arguments.get("model_kwargs") or {}))
        model = with_its_classes(make, checkpoint, key)[0]
    except InputError:
        raise
    except Exception as error:  # a configuration can be wrong in any way
        raise InputError(f"timm cannot build {source}: {describe_failure(error)}") from error
    load_checkpoint(model, checkpoint, key)
    return model, arguments


def _arguments(file: Path) -> dict[str, Any]:
    """timm writes plain YAML, so any other file of that name is not its own."""
    try:
        return dict(yaml.safe_load(file.read_bytes()))
    except (FileNotFoundError, ValueError, TypeError, yaml.YAMLError):
        return {}


def described(built: LoadedModel, config: Mapping[str, Any], arguments: Mapping[str, Any], outputs: int) -> LoadedModel:
    """With what a `pretrained_cfg` says, and before that the `arguments` of timm's training script."""
    import timm

    data = timm.data.resolve_data_config(dict(arguments), dict(config))
    shape = tuple(data["input_size"])
    normalization = Normalization(tuple(data["mean"]), tuple(data["std"]))
    framing = Framing(
        shape[1],
        math.floor(shape[1] / data["crop_pct"]),
        data["interpolation"],
        keeps_aspect=data["crop_mode"] != "squash",
        border=tuple(round(255 * mean) for mean in data["mean"]) if data["crop_mode"] == "border" else None,
        library=LibraryTransform(timm.data.create_transform(**data), normalization, shape, follows_aspect=False),
    )
    return replace(
        built,
        shapes=[InputShape(shape)],
        remark=own_size_remark(built.name.partition(":")[2], shape),
        normalization=normalization,
        framing=framing,
        classes=_classes(config.get("label_names"), outputs),
    )


def _classes(stated: Any, outputs: int) -> list[str]:
    """Names with gaps are saved by their numbers. One of ImageNet's sets is known by its size."""
    import timm

    if isinstance(stated, Mapping):
        return [str(stated.get(str(index), index)) for index in range(outputs)]
    if stated:
        return list(stated) if len(stated) == outputs else []
    subset = timm.data.infer_imagenet_subset({"num_classes": outputs})
    return list(timm.data.ImageNetInfo(subset).label_descriptions(detailed=False)) if subset else []
