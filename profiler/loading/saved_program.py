"""Load a .pt2 file without letting it unpickle arbitrary objects."""

import os
import zipfile
from pathlib import Path

import torch
from torch import nn

from profiler.calling.example import Example
from profiler.graph.capture import quietly
from splitcore.errors import InputError, located

_WEIGHTS_ONLY = "TORCH_FORCE_WEIGHTS_ONLY_LOAD"
_NOT_PLAIN = ("custom_obj_", "opaque_obj_", "aotinductor")  # these bypass torch.load's restriction


def load_program(path: Path) -> tuple[nn.Module, Example | None]:
    """Return the model, and the example inputs that were saved with it."""
    before = os.environ.get(_WEIGHTS_ONLY)
    with located(path):
        try:
            with zipfile.ZipFile(path) as archive:
                if any(mark in name.lower() for name in archive.namelist() for mark in _NOT_PLAIN):
                    raise InputError("it holds pickled objects or compiled code; profile it as file.py:factory")
            os.environ[_WEIGHTS_ONLY] = "1"  # torch.export.load would fall back to a full unpickle
            with quietly():
                program = torch.export.load(path)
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
