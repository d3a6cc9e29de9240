"""The scenarios, experiments and profiles that come with splitplan, wherever it is installed."""

import os
from pathlib import Path

from splitcore.errors import unknown

_ROOT = Path(__file__).resolve().parent.parent


def shipped_folder(kind: str) -> Path:
    """data/KIND: inside the application's package when installed from a wheel, at the top in a clone."""
    installed = _ROOT / "splitplan" / "data" / kind
    return installed if installed.is_dir() else _ROOT / "data" / kind


def or_shipped(path: str | Path, kind: str, folder: Path = Path()) -> Path:
    """`path` in `folder`. If no file is there, `city` and `data/scenarios/city.yaml` mean the shipped one."""
    path, own = Path(path), folder / path
    is_a_name = path.parts == (path.stem,)
    if not (is_a_name or path.parent == Path("data", kind)) or (os.path.exists(own) and not own.is_dir()):  # noqa: PTH110
        return own
    files = {file.stem: file for file in sorted(shipped_folder(kind).glob("*.yaml"))}
    if is_a_name and path.stem not in files:
        raise unknown(f"file or shipped {kind.removesuffix('s')}", path.stem, files)
    return files.get(path.stem, own) if is_a_name or path.suffix == ".yaml" else own
