"""hf:FOLDER and hf:ORG/NAME, with their image processors and sentence-transformers' pooling."""

import inspect
import re
import warnings
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import nn

from profiler.calls import caches, meaning
from profiler.calls.example import Example, describe_failure, run_checked
from profiler.calls.meaning import MODES, Dense, Normalize, Pooling
from profiler.encodings.normalization import Normalization
from profiler.inputs.pictures import Framing
from profiler.inputs.shapes import InputShape
from profiler.loading import hub, timm_models
from profiler.loading.built import LoadedModel, downloading
from profiler.loading.checkpoints import read_checkpoint
from profiler.loading.hub import fetch_any, read_json
from profiler.loading.preprocessing import LibraryTransform, closest_framing
from profiler.loading.weights import is_transformers_model, of_another_size, silenced
from splitcore.errors import InputError, InputWarning, located

_MODULE_LIST = "modules.json"
_FLAGS = "cls_token", "max_tokens", "mean_tokens", "mean_sqrt_len_tokens", "weightedmean_tokens", "lasttoken"
_ACTIVATIONS = {kind.__name__: kind for kind in (nn.Identity, nn.Tanh, nn.ReLU, nn.GELU, nn.SiLU, nn.Sigmoid)}

_FILTERS = {0: "nearest", 1: "lanczos", 2: "bilinear", 3: "bicubic", 4: "box", 5: "hamming"}  # Pillow's numbers
_USUAL_MARGIN = 256 / 224  # of the size before the crop; some processors have it in their code alone

_TOKENS, _AUDIO_SAMPLES = 16, 16_000
_HUB_NAME = re.compile(r"[A-Za-z0-9][\w.-]*/[A-Za-z0-9][\w.-]*", re.ASCII)
_PROCESSOR_FILES = "preprocessor_config.json", "processor_config.json"


def build(folder: Path, hub_name: str | None = None) -> LoadedModel:
    """With a `hub_name`, that is loaded if there is no such folder."""
    if not find_spec("transformers"):
        raise InputError("hf: needs transformers: pip install transformers")
    hub.only_download()
    hub_name = hub_name if hub_name and _HUB_NAME.fullmatch(hub_name) and not folder.exists() else None
    with located(hub_name or folder):
        folder = _snapshot(hub_name) if hub_name else folder
        if not (folder / "config.json").is_file():
            raise InputError("expected a folder with config.json, as save_pretrained writes, or the hub's ORG/NAME")
        (model, lacking), name = _load(folder, hub_name), hub_name or _name_of(folder.resolve())
        labels = getattr(model.config, "id2label", None) or {}
        classes = [str(labels.get(index, index)) for index in range(len(labels))]
        built = LoadedModel(f"hf:{name}", model, name, shapes=(), classes=classes, lacking=lacking)
        return _as_timm(built, folder) if _is_timms(model.config) else with_inputs(built, folder)


def _is_timms(config: Any) -> bool:
    return config.model_type == "timm_wrapper"


def _as_timm(built: LoadedModel, folder: Path) -> LoadedModel:
    """A timm repository has its preparation in its config.json, and no processor."""
    keys = read_json(folder / "config.json")
    model: Any = built.model
    stated = keys.get("pretrained_cfg", keys) | {"label_names": keys.get("label_names")}
    built = timm_models.described(built, stated, {}, model.timm_model.num_classes)
    return replace(built, shapes=[InputShape(built.shapes[0].shape, None, "pixel_values")])


def _name_of(folder: Path) -> str:
    """A folder of the hub's cache is models--ORG--NAME/snapshots/HASH."""
    kind, _, name = folder.parent.parent.name.partition("--")
    return name.replace("--", "/") if (kind, folder.parent.name) == ("models", "snapshots") else folder.name


def _snapshot(name: str) -> Path:
    """The cache's folder for it, with the files that are read here. transformers picks the weights' files."""
    from huggingface_hub import hf_hub_download

    with downloading("there is no such folder, and the hub or its cache does not give it"), silenced():
        folder = Path(hf_hub_download(name, "config.json")).parent
        fetch_any(name, _PROCESSOR_FILES)
        _fetch_pooling(name, folder)
    return folder


def _load(folder: Path, hub_name: str | None) -> tuple[Any, list[str]]:
    """With the weights that the checkpoint lacks."""
    import transformers

    safely: dict[str, Any] = {"local_files_only": hub_name is None, "trust_remote_code": False}
    keys = read_json(folder / "config.json")
    if keys.get("quantization_config"):
        raise InputError("the model is quantized, which torch.export cannot trace; give the float model's folder")
    pool = _stated_pooling(folder)
    try:
        with silenced():
            config = transformers.AutoConfig.from_pretrained(folder, local_files_only=True, trust_remote_code=False)
            kind = getattr(
                transformers, _class_name(config, bool(pool and not pool.obstacle), bool(keys.get("num_classes")))
            )
            # A kernel named by its repository would be fetched from the hub.
            attention = {"attn_implementation": None} if "/" in str(config._attn_implementation) else {}
            model, outcome = kind.from_pretrained(hub_name or folder, output_loading_info=True, **attention, **safely)
    except Exception as error:
        raise InputError(f"transformers cannot load it: {describe_failure(error)}") from error
    if skipped := sorted(outcome["unexpected_keys"]):
        if misfit := of_another_size(model, skipped):
            raise InputError(f"the weights do not fit config.json: the model has no place for {misfit!r}")
        message = f"skipped {len(skipped)} keys that the model has no place for, such as {skipped[0]!r}"
        warnings.warn(message, InputWarning, 4)
    setattr(model, meaning.ATTRIBUTE, pool)
    lacking = sorted(outcome["missing_keys"])
    if pool and any(key.startswith("pooler.") for key in lacking):  # it was saved without the one that it does not use
        model.pooler, lacking = None, [key for key in lacking if not key.startswith("pooler.")]
    return model, lacking


def _class_name(config: Any, is_pooled: bool, has_classes: bool) -> str:
    if is_pooled:  # its config often names the model that it was tuned from
        return "AutoModelForTextEncoding" if config.model_type in ("t5", "mt5") else "AutoModel"
    if _is_timms(config) and not config.architectures and has_classes:
        return "AutoModelForImageClassification"
    return next(iter(config.architectures or ()), "AutoModel")


def with_inputs(built: LoadedModel, folder: Path | None) -> LoadedModel:
    """`folder` is None for a model from a user's factory, whose pictures are the user's to describe."""
    model: Any = built.model
    config, name = model.config, model.main_input_name
    if folder is None and name != "input_ids":
        return built
    takes = inspect.signature(model.forward).parameters
    shapes = []
    if "pixel_values" in takes and (name == "pixel_values" or not hasattr(model, "generate")):
        with silenced():
            built, shape = _with_image_processor(
                built, getattr(config, "vision_config", config), folder, _processor_keys(folder)
            )
        shapes.append(InputShape(shape, None, "pixel_values"))
    if name == "input_ids":
        shapes.append(InputShape((_TOKENS,), "int64", name))
    elif name == "input_values":
        shapes.append(InputShape((_AUDIO_SAMPLES,), None, name))
    elif name == "input_features" and hasattr(config, "max_source_positions") and hasattr(config, "num_mel_bins"):
        shapes.append(InputShape((config.num_mel_bins, 2 * config.max_source_positions), None, name))
    if shapes and config.is_encoder_decoder and "decoder_input_ids" in takes:
        shapes.append(InputShape((_TOKENS,), "int64", "decoder_input_ids"))
    flags = " ".join(f"--input-shape {shape}" for shape in shapes)
    usual = [shape.shape for shape in shapes] == [(3, 224, 224)]
    return replace(built, shapes=shapes, remark=None if usual else f"{built.name} is taken as with {flags}")


def with_filled_cache(model: nn.Module, example: Example, tokens: int) -> Example:
    """One decoding step: the example's last token, after a prompt of `tokens`."""
    if tokens < 1 or any(tensor.dim() != 2 or tensor.is_floating_point() for tensor in example.tensors):
        raise InputError("--cached-tokens takes a number above 0, and a model whose inputs are tokens")
    mask = example.kwargs.get(caches.MASK_KEYWORD)
    result = run_checked(model, example.map(lambda tensor: tensor[:, torch.arange(tokens) % tensor.shape[1]]))
    filled = (
        {name: value for name, value in result.items() if caches.is_cache(value)} if hasattr(result, "items") else {}
    )
    if not filled:
        raise InputError("--cached-tokens needs a Hugging Face model that returns its cache; is use_cache off?")
    step = example.map(lambda tensor: tensor.new_ones(len(tensor), tokens + 1) if tensor is mask else tensor[:, -1:])
    return Example(step.args, step.kwargs | filled)


def _with_image_processor(
    built: LoadedModel, config: Any, folder: Path | None, keys: dict[str, Any]
) -> tuple[LoadedModel, tuple[int, ...]]:
    """With its normalisation and framing, and the input's shape. `keys` are those of the processor's file."""
    channels = getattr(config, "num_channels", 3)
    try:
        if not (folder and keys):
            raise InputError("there is no preprocessor_config.json")
        processor = _processor(folder)
        keys = processor.to_dict()
        library = LibraryTransform.tried(partial(_pixel_values, processor), _stated_normalization(keys), channels)
    except InputError as error:
        cause = f"its image processor cannot be used ({error})" if keys else error
        advice = "State --normalization, or give prepared arrays with --inputs"
        framing, sides = _stated_framing(keys, config)
        framing = replace(framing, one_shape=not keys, refusal=f"{built.name} cannot take photos: {cause}. {advice}")
        return replace(built, normalization=_stated_normalization(keys), framing=framing), (channels, *sides)
    stated, side = _stated_framing(keys, config)[0], library.shape[1]
    likely = [stated.resized, *(int(size * _USUAL_MARGIN) for size in (side, stated.resized))]
    framing = closest_framing(library, likely, stated.interpolation)
    return replace(built, normalization=library.normalization, framing=framing), library.shape


def _processor_keys(folder: Path | None) -> dict[str, Any]:
    """A processor for text and pictures saves both in one file."""
    if folder is None:
        return {}
    nested = read_json(folder / "processor_config.json").get("image_processor")
    return nested if isinstance(nested, dict) else read_json(folder / "preprocessor_config.json")


def _processor(folder: Path) -> Any:
    import transformers

    try:
        return transformers.AutoImageProcessor.from_pretrained(folder, local_files_only=True, trust_remote_code=False)
    except Exception as error:
        raise InputError(describe_failure(error)) from error


def _pixel_values(processor: Any, picture: Image.Image) -> torch.Tensor:
    batch = processor(picture, return_tensors="pt")["pixel_values"]
    if len(batch) != 1:
        raise InputError(f"the image processor cuts a photo into {len(batch):,} pieces")
    return batch[0].float()


def _stated_normalization(keys: dict[str, Any]) -> Normalization:
    mean, std = (keys.get(key) or 0.5 for key in ("image_mean", "image_std"))
    pair = (tuple(each) if isinstance(each, list | tuple) else (each,) for each in (mean, std))
    return Normalization(*pair) if keys.get("do_normalize", True) else Normalization()


def _stated_framing(keys: dict[str, Any], config: Any) -> tuple[Framing, tuple[int, int]]:
    def sides(size: Any) -> tuple[int, int]:
        if isinstance(size, dict):
            edge = size.get("shortest_edge") or size.get("longest_edge") or 224
            return size.get("height") or edge, size.get("width") or edge
        return (size, size) if isinstance(size, int) else (size[0], size[1])

    size = keys.get("size") or getattr(config, "image_size", 224)
    crop = keys.get("crop_size") if keys.get("do_center_crop", True) else None
    (height, width), resized = sides(crop or size), sides(size)[0]
    if share := keys.get("crop_pct"):
        resized = int(height / share)
    shortest = bool(crop or share) and not (isinstance(size, dict) and size.get("height"))
    return Framing(height, resized, _FILTERS.get(keys.get("resample", 2), "bilinear"), shortest), (height, width)


def add_stated_pooling(model: Any) -> None:
    """For a model that its user loaded with transformers, from a folder or from the hub."""
    is_loaded_for_text = is_transformers_model(model) and model.name_or_path and model.main_input_name == "input_ids"
    if not is_loaded_for_text or hasattr(model, meaning.ATTRIBUTE):
        return
    folder = Path(model.name_or_path)
    if _HUB_NAME.fullmatch(model.name_or_path) and not folder.exists():
        hub.only_download()
        with located(f"the pooling of {model.name_or_path} is not known"):
            folder = _snapshot(model.name_or_path)
    setattr(model, meaning.ATTRIBUTE, _stated_pooling(folder))


def _fetch_pooling(name: str, folder: Path) -> None:
    """The files that `_stated_pooling` reads, into the cache's `folder` for a repository."""
    fetch_any(name, [_MODULE_LIST])
    for kind, path in _modules(folder):
        files = {"Pooling": ["config.json"], "Dense": ["config.json", "model.safetensors", "pytorch_model.bin"]}
        fetch_any(name, (f"{path}/{file}" for file in files.get(kind, ())))


def _stated_pooling(folder: Path) -> Pooling | None:
    """What cannot be followed is refused only when it is used, since the tokens' own states do not depend on it."""
    modules = [(kind, folder / path) for kind, path in _modules(folder) if kind not in ("Transformer", "Dropout")]
    if not modules:
        return None
    (first, home), *others = modules
    try:
        if first != "Pooling":
            raise InputError(f"{_MODULE_LIST} has a {first} in place of the Pooling")
        return Pooling(_modes(home), tuple(_step(*each) for each in others))
    except InputError as error:
        return Pooling(obstacle=str(error))


def _modules(folder: Path) -> list[tuple[str, str]]:
    """Each one's class and subfolder. Only the library's own classes go by their short names."""
    try:
        listed = [(str(each["type"]), str(each["path"])) for each in read_json(folder / _MODULE_LIST, list)]
    except (KeyError, TypeError):
        raise InputError(f"{_MODULE_LIST} should list modules, each with a type and a path") from None
    return [(x.rpartition(".")[2] if x.startswith("sentence_transformers.") else x, path) for x, path in listed]


def _modes(folder: Path) -> tuple[str, ...]:
    keys = read_json(folder / "config.json")
    flagged = [mode for mode, flag in zip(MODES, _FLAGS, strict=True) if keys.get(f"pooling_mode_{flag}")]
    stated = keys.get("pooling_mode") or flagged
    modes = (stated,) if isinstance(stated, str) else tuple(stated)
    if not modes or not set(modes) <= set(MODES):
        raise InputError(f"{folder.name}/config.json is missing, or names no mode among {', '.join(MODES)}")
    if not keys.get("include_prompt", True) and modes not in (("cls",), ("lasttoken",)):
        raise InputError("it leaves out a prompt, whose length the model is not told")
    return modes


def _step(kind: str, folder: Path) -> Dense | Normalize:
    if kind == "Normalize":
        return Normalize()
    if kind != "Dense":
        raise InputError(f"{_MODULE_LIST} has a {kind}")
    keys, tensors = read_json(folder / "config.json"), read_checkpoint(folder).tensors
    activation = str(keys.get("activation_function", "Tanh")).rpartition(".")[2]
    is_plain = tensors.keys() - {"linear.bias"} == {"linear.weight"} and not keys.get("use_residual")
    if activation not in _ACTIVATIONS or not is_plain:
        raise InputError(f"{folder.name} is more than a linear layer and one of {', '.join(_ACTIVATIONS)}")
    return Dense(tensors["linear.weight"], tensors.get("linear.bias"), _ACTIVATIONS[activation]())
