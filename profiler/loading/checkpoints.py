"""Read the tensors in a checkpoint or a .pt2 file, without letting it unpickle arbitrary objects."""

import importlib
import json
import os
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file
from torch import nn
from torch.export.passes import move_to_device_pass

from profiler.calls.example import Example
from profiler.calls.silence import quietly
from splitcore.errors import InputError, located

_SUFFIXES = (".safetensors", ".pt", ".pth", ".bin", ".ckpt", ".tar")
_USUAL_NAMES = ("model.safetensors", "pytorch_model.bin")
_SHARD = re.compile(r"(.*)-\d+-of-(\d+)(\.\w+)")

# What training scripts leave beside their weights. Each is read as a placeholder, so none of its code runs.
_BESIDE_THE_WEIGHTS = {
    "argparse": "Namespace",
    "types": "SimpleNamespace",
    "datetime": "datetime date time timedelta timezone",
    "pathlib": "Path PosixPath WindowsPath PurePosixPath PureWindowsPath",
    "pathlib._local": "Path PosixPath WindowsPath PurePosixPath PureWindowsPath",
    "builtins": "range slice frozenset",
    "torch.torch_version": "TorchVersion",
    "numpy": "dtype ndarray",
    "numpy.dtypes": " ".join(np.dtypes.__all__),
    "numpy.core.multiarray": "scalar _reconstruct",
    "numpy._core.multiarray": "scalar _reconstruct",
}

_WEIGHTS_ONLY = "TORCH_FORCE_WEIGHTS_ONLY_LOAD"
_NOT_PLAIN = ("custom_obj_", "opaque_obj_", "aotinductor")  # these bypass torch.load's restriction
# The module that registers each family of ops. A file names only a key here, so it cannot choose what is imported.
_LIBRARIES = {
    "torchvision": "torchvision",
    "transformers": "transformers.integrations.moe",
    "quantized_decomposed": "torch.ao.quantization.fx._decomposed",
}


class _Placeholder:
    def __new__(cls, *_: Any) -> "_Placeholder":
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        pass


@dataclass
class CheckpointFile:
    tensors: dict[str, torch.Tensor] = field(default_factory=dict)  # nested keys are joined by dots
    objects: list[str] = field(default_factory=list)  # the keys of what is neither a tensor nor a plain value

    def add(self, value: Any, key: str = "") -> None:
        if isinstance(value, torch.Tensor):
            self.tensors[key] = value
        elif isinstance(value, Mapping | list | tuple):
            for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                self.add(item, f"{key}.{name}" if key else str(name))
        elif isinstance(value, _Placeholder):
            self.objects.append(key)


def read_checkpoint(path: Path) -> CheckpointFile:
    if not path.exists():
        raise InputError("no such file")
    found = CheckpointFile()
    for file in _with_other_shards(_file_in(path) if path.is_dir() else path):
        if not file.is_file():
            raise InputError(f"the shard {file.name} is missing")
        found.add(_read(file))
    if not found.tensors.keys() - {""}:
        raise InputError("expected a state dict of tensors, alone or inside a dict")
    return found


def _file_in(folder: Path) -> Path:
    usual = [*sorted(folder.glob("*.index.json"), key=lambda file: "safetensors" not in file.name)]
    usual += [folder / name for name in _USUAL_NAMES if (folder / name).is_file()]
    files = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in _SUFFIXES and file.name[0] != "."]
    distinct = {_SHARD.sub(r"\1\3", file.name): file for file in files}
    if usual or len(distinct) == 1:
        return (usual or files)[0]
    if not files:
        raise InputError(f"the folder holds no checkpoint ({', '.join(_SUFFIXES)})")
    raise InputError(f"the folder holds several checkpoints; name one of {', '.join(list(distinct)[:12])}")


def _with_other_shards(file: Path) -> list[Path]:
    if file.name.endswith(".index.json"):
        try:
            names = set(json.loads(file.read_bytes())["weight_map"].values())
            return [file.with_name(name) for name in sorted(names)]
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{file.name} should be JSON with a weight_map from keys to file names") from None
    if shard := _SHARD.fullmatch(file.name):
        stem, count, suffix = shard.groups()
        files = sorted(each for each in file.parent.glob(f"*-of-{count}{suffix}") if each.name.startswith(f"{stem}-"))
        if len(files) < int(count):
            raise InputError(f"only {len(files)} of its {int(count)} shards are there")
        return files
    return [file]


def _read(file: Path) -> Any:
    names = (f"{module}.{name}" for module, names in _BESIDE_THE_WEIGHTS.items() for name in names.split())
    try:
        if file.suffix.lower() == ".safetensors":
            return load_file(file)
        with torch.serialization.safe_globals([(_Placeholder, name) for name in names]):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file fails in any number of ways
        named = re.search(r"GLOBAL (\S+)", str(error))
        cause = f"it is damaged, or holds objects other than tensors{f' ({named[1]})' if named else ''}"
        raise InputError(
            f"cannot read {file.name} ({type(error).__name__}): {cause}; save model.state_dict()"
        ) from error


def load_program(path: Path) -> tuple[nn.Module, Example | None]:
    """Return the model, and the example inputs that were saved with it."""
    before = os.environ.get(_WEIGHTS_ONLY)
    with located(path):
        try:
            with zipfile.ZipFile(path) as archive:
                if any(mark in name.lower() for name in archive.namelist() for mark in _NOT_PLAIN):
                    raise InputError("it holds pickled objects or compiled code; profile it as file.py:factory")
                graphs = [archive.read(name) for name in archive.namelist() if re.search(r"models?/.*\.json$", name)]
            _import_libraries(
                {name.decode() for graph in graphs for name in re.findall(rb'"torch\.ops\.(\w+)\.', graph)}
            )
            os.environ[_WEIGHTS_ONLY] = "1"  # torch.export.load would fall back to a full unpickle
            with quietly():
                program = move_to_device_pass(torch.export.load(path), "cpu")  # its ops name a device too
                return program.module(), Example(*program.example_inputs) if program.example_inputs else None
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read the file: {error.strerror}") from None
        except Exception as error:
            raise InputError(f"not a whole program from torch.export.save ({type(error).__name__})") from error
        finally:
            os.environ.pop(_WEIGHTS_ONLY, None)
            os.environ.update({} if before is None else {_WEIGHTS_ONLY: before})


def _import_libraries(namespaces: set[str]) -> None:
    for namespace in sorted(namespaces - {"aten", "prims", "higher_order"}):
        with suppress(KeyError, ImportError):
            importlib.import_module(_LIBRARIES[namespace])
        if not any(op.startswith(f"{namespace}::") for op in torch._C._dispatch_get_all_op_names()):
            raise InputError(f"it uses ops of {namespace}; load it in a file.py:factory that imports their library")
