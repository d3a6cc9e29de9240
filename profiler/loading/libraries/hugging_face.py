"""hf:FOLDER, as transformers' `save_pretrained` wrote it, and hf:ORG/NAME from the hub. No code in either is run."""

import inspect
import re
import warnings
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import nn

from profiler.calling import caches, pooling
from profiler.calling.example import Example, run_checked
from profiler.calling.failures import describe_failure
from profiler.inputs.shapes import InputShape
from profiler.loading.built import Built, downloading
from profiler.loading.libraries import hub, sentence_models, timm_models
from profiler.loading.libraries.hub import read_json
from profiler.loading.libraries.image_processors import for_pictures
from profiler.loading.transformers_weights import is_model, of_another_size, silenced
from splitcore.errors import InputError, InputWarning, located

_TOKENS, _AUDIO_SAMPLES = 16, 16_000
_HUB_NAME = re.compile(r"[A-Za-z0-9][\w.-]*/[A-Za-z0-9][\w.-]*", re.ASCII)
_PROCESSOR_FILES = "preprocessor_config.json", "processor_config.json"


def build(folder: Path, hub_name: str | None = None) -> Built:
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
        built = Built(f"hf:{name}", model, name, shapes=(), classes=classes, lacking=lacking)
        return _as_timm(built, folder) if _is_timms(model.config) else with_inputs(built, folder)


def _is_timms(config: Any) -> bool:
    return config.model_type == "timm_wrapper"


def _as_timm(built: Built, folder: Path) -> Built:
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
        hub.fetch_any(name, _PROCESSOR_FILES)
        sentence_models.fetch(name, folder)
    return folder


def _load(folder: Path, hub_name: str | None) -> tuple[Any, list[str]]:
    """With the weights that the checkpoint lacks."""
    import transformers

    safely: dict[str, Any] = {"local_files_only": hub_name is None, "trust_remote_code": False}
    keys = read_json(folder / "config.json")
    if keys.get("quantization_config"):
        raise InputError("the model is quantized, which torch.export cannot trace; give the float model's folder")
    pool = sentence_models.stated_pooling(folder)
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
    setattr(model, pooling.ATTRIBUTE, pool)
    lacking = sorted(outcome["missing_keys"])
    if pool and any(key.startswith("pooler.") for key in lacking):  # it was saved without the one that it does not use
        model.pooler, lacking = None, [key for key in lacking if not key.startswith("pooler.")]
    return model, lacking


def add_stated_pooling(model: Any) -> None:
    """For a model that its user loaded with transformers, from a folder or from the hub."""
    is_loaded_for_text = is_model(model) and model.name_or_path and model.main_input_name == "input_ids"
    if not is_loaded_for_text or hasattr(model, pooling.ATTRIBUTE):
        return
    folder = Path(model.name_or_path)
    if _HUB_NAME.fullmatch(model.name_or_path) and not folder.exists():
        hub.only_download()
        with located(f"the pooling of {model.name_or_path} is not known"):
            folder = _snapshot(model.name_or_path)
    setattr(model, pooling.ATTRIBUTE, sentence_models.stated_pooling(folder))


def _class_name(config: Any, is_pooled: bool, has_classes: bool) -> str:
    if is_pooled:  # its config often names the model that it was tuned from
        return "AutoModelForTextEncoding" if config.model_type in ("t5", "mt5") else "AutoModel"
    if _is_timms(config) and not config.architectures and has_classes:
        return "AutoModelForImageClassification"
    return next(iter(config.architectures or ()), "AutoModel")


def with_inputs(built: Built, folder: Path | None) -> Built:
    """`folder` is None for a model from a user's factory, whose pictures are the user's to describe."""
    model: Any = built.model
    config, name = model.config, model.main_input_name
    if folder is None and name != "input_ids":
        return built
    takes = inspect.signature(model.forward).parameters
    shapes = []
    if "pixel_values" in takes and (name == "pixel_values" or not hasattr(model, "generate")):
        with silenced():
            built, shape = for_pictures(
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


def _processor_keys(folder: Path | None) -> dict[str, Any]:
    """A processor for text and pictures saves both in one file."""
    if folder is None:
        return {}
    nested = read_json(folder / "processor_config.json").get("image_processor")
    return nested if isinstance(nested, dict) else read_json(folder / "preprocessor_config.json")
