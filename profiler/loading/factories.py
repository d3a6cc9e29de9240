"""Import a user's factory so that its own `models`, `utils` or `optimizer` are the ones it gets."""

import importlib
import runpy
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from profiler.calls.example import describe_failure
from splitcore.errors import InputError, unknown

_OURS = ("optimizer", "profiler")  # common names in other projects too
_OUR_ROOT = Path(__file__).resolve().parents[2]
_earlier_roots: list[str] = []


def call_factory(location: str, name: str) -> Any:
    """Call `name` from a .py file or an importable module."""
    return _using(location, name, lambda x: x if hasattr(x, "state_dict") and not isinstance(x, type) else x())


def function_named(spec: str | None) -> Any:
    """The function for file.py:function or package.module:function. Any other text is given back."""
    location, colon, name = (spec or "").rpartition(":")
    return _using(location, name, lambda function: function) if colon else spec


def _using(location: str, name: str, use: Callable[[Any], Any]) -> Any:
    path = Path(location).resolve()
    if location.endswith(".py") and not path.is_file():
        raise InputError(f"{location}: no such file")
    roots, module = _place(path) if location.endswith(".py") else ([], location)
    with _importing_from([*roots, Path.cwd()]):
        try:
            names = vars(importlib.import_module(module)) if module else runpy.run_path(str(path), run_name=path.stem)
            if not callable(names.get(name)):
                choices = [key for key, value in names.items() if callable(value) and not key.startswith("_")]
                raise unknown(f"factory in {location}:", name, choices)
            return use(names[name])
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"{location}:{name} failed: {describe_failure(error)}") from error


def _place(path: Path) -> tuple[list[Path], str | None]:
    """The folders to import from, and the file's module name if importing by that name would find it."""
    top, parts = path.parent, [path.stem]
    while top.name.isidentifier() and ((top / "__init__.py").is_file() or top.name == "models"):
        top, parts = top.parent, [top.name, *parts]
    taken = parts[0] in sys.stdlib_module_names or (parts[0] in sys.modules and not _is_stale(parts[0]))
    return [top, path.parent], None if taken or "." in path.stem else ".".join(parts)


def _is_stale(name: str) -> bool:
    """Whether a loaded module is `models`, or came from a project that was loaded earlier."""
    top = name.partition(".")[0]
    module = vars(sys.modules[name]) if hasattr(sys.modules[name], "__dict__") else {}
    places = [module["__file__"]] if module.get("__file__") else list(getattr(module.get("__path__"), "_path", []))
    homes = [Path(root, entry) for root in _earlier_roots if Path(root) != _OUR_ROOT for entry in (top, f"{top}.py")]
    return top == "models" or any(Path(place).is_relative_to(home) for place in places for home in homes)


@contextmanager
def _importing_from(roots: list[Path]) -> Iterator[None]:
    for name in [name for name in list(sys.modules) if _is_stale(name)]:
        del sys.modules[name]
    for root in _earlier_roots:
        if root in sys.path:
            sys.path.remove(root)
    clashes = [
        name
        for name in _OURS
        if any(root != _OUR_ROOT and ((root / f"{name}.py").exists() or (root / name).is_dir()) for root in roots)
    ]

    def take_out() -> dict[str, Any]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in clashes}

    ours, arguments = take_out(), sys.argv
    sys.argv = arguments[:1]  # a script that parses its arguments on import must not see ours
    _earlier_roots[:] = dict.fromkeys(map(str, roots))
    sys.path[:0] = _earlier_roots
    importlib.invalidate_caches()
    try:
        yield
    finally:
        # The folders stay on the path, last, for imports that the model makes while it runs.
        for root in _earlier_roots:
            sys.path.remove(root)
        sys.path += _earlier_roots
        take_out()
        sys.modules.update(ours)
        sys.argv = arguments
