"""A package's public names, imported on first use, so that importing the package itself is instant."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

import lazy_loader

from splitcore.moved import MOVED, OldNames


def public_names(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, from the stub beside `file`. Old module names work too."""
    from_stub, listing, names = lazy_loader.attach_stub(package, file)
    # First in line, or a moved package's modules would be loaded a second time under their old names.
    sys.meta_path.insert(0, OldNames(sys.modules[package]))

    def getattr_(name: str) -> Any:
        return import_module(f"{package}.{name}") if f"{package}.{name}" in MOVED else from_stub(name)

    return getattr_, listing, names


def lazy_names(package: str, modules: dict[str, list[str]]) -> Callable[[str], Any]:
    """A `__getattr__` from a table of submodule to names, for programs that use it. Editors cannot see these."""

    def getattr_(name: str) -> Any:
        for module, names in modules.items():
            if name in names:
                return getattr(import_module(module, package), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return getattr_
