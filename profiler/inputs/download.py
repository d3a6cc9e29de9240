"""Fetch CIFAR-10. It is apart from the reader, which a device imports, because it needs torchvision."""

import http.client
import socket
import tempfile
from pathlib import Path

from torchvision.datasets import CIFAR10
from torchvision.datasets.utils import download_and_extract_archive

from splitcore.errors import InputError

_STALL_S = 60


def download_cifar10(folder: Path, url: str | None = None, md5: str = CIFAR10.tgz_md5) -> Path:
    """Download, check and unpack the python version. Nothing appears in `folder` unless all of that works."""
    url, target = url or CIFAR10.url, folder / CIFAR10.base_folder
    timeout_s = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_STALL_S)  # torchvision sets none
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            download_and_extract_archive(url, scratch, filename=CIFAR10.filename, md5=md5)
            target.mkdir(exist_ok=True)
            for file in Path(scratch, CIFAR10.base_folder).iterdir():
                file.replace(target / file.name)
    except RuntimeError:
        raise InputError(f"the download from {url} does not have CIFAR-10's checksum; try again") from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(f"cannot download {url} to {folder}: {error}") from None
    finally:
        socket.setdefaulttimeout(timeout_s)
    return target
