"""A package's public names, imported on first use, so that importing the package itself is instant."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

import lazy_loader

from splitcore.moved import keep_old_names


def public_names(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, from the stub beside `file`. Old module names work too."""
    namespace = vars(sys.modules[package])
    namespace["__getattr__"], listing, names = lazy_loader.attach_stub(package, file)
    keep_old_names(package)
    return namespace["__getattr__"], listing, names


def lazy_names(package: str, modules: dict[str, list[str]]) -> Callable[[str], Any]:
    """A `__getattr__` from a table of submodule to names, for programs that use it. Editors cannot see these."""

    def getattr_(name: str) -> Any:
        for module, names in modules.items():
            if name in names:
                return getattr(import_module(module, package), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return getattr_
