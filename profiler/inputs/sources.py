"""What `--data` may name besides images: a clip, a camera or a stream's address. No torch, and no PyAV."""

import re
from importlib.util import find_spec
from pathlib import Path

from splitcore.errors import InputError

CAMERA = "camera:"

_CLIPS = r"\.(3g[p2]|asf|avi|dav|flv|h?26[45]|hevc|m2ts|m4v|mjpe?g|mkv|mov|mp4|mpe?g|mts|mxf|ogv|ts|vob|webm|wmv|y4m)$"
_SCHEME = re.compile(r"([a-z][a-z0-9+]+):/", re.I)  # with one slash, since a Path would swallow the other


def scheme_of(source: str | Path) -> str | None:
    """None unless it is an address."""
    return match[1].lower() if (match := _SCHEME.match(str(source))) else None


def is_camera(source: str | Path) -> bool:
    return str(source).startswith((CAMERA, "/dev/video", "/dev/v4l/"))


def is_video(source: str | Path | None) -> bool:
    if source is None:
        return False
    if scheme_of(source) or is_camera(source):
        return True
    return bool(re.search(_CLIPS, str(source), re.I)) and not Path(source).is_dir()


def public_name(source: str | Path) -> str:
    """For messages and files. Of an address only the host is kept: cameras take passwords in its path and query too."""
    if not (scheme := scheme_of(source)):
        return str(source)
    host = re.fullmatch(r"[^:]+:/+(?:[^/?#]*@)?((?:[\w.-]+|\[[\w:.]+\])(?::\d+)?)(?:[/?#][^@]*)?", str(source), re.S)
    return f"{scheme}://{host[1] if host else '...'}"


def has_video_extra() -> bool:
    return find_spec("av") is not None


def check_video_extra(what: str) -> None:
    if not has_video_extra():
        install = 'pip install ".[video]" in a clone of splitplan, or "./device[video]" for bundles alone'
        raise InputError(f"{what} needs the video extra: {install}")
