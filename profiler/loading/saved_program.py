"""Load a .pt2 file without letting it unpickle arbitrary objects."""

import importlib
import os
import re
import zipfile
from contextlib import suppress
from pathlib import Path

import torch
from torch import nn
from torch.export.passes import move_to_device_pass

from profiler.calling.example import Example
from profiler.graph.quiet import quietly
from splitcore.errors import InputError, located

_WEIGHTS_ONLY = "TORCH_FORCE_WEIGHTS_ONLY_LOAD"
_NOT_PLAIN = ("custom_obj_", "opaque_obj_", "aotinductor")  # these bypass torch.load's restriction
# The module that registers each family of ops. A file names only a key here, so it cannot choose what is imported.
_LIBRARIES = {
    "torchvision": "torchvision",
    "transformers": "transformers.integrations.moe",
    "quantized_decomposed": "torch.ao.quantization.fx._decomposed",
}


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
