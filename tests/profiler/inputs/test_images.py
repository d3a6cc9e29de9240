import hashlib
import pickle
import tarfile
import threading
from fractions import Fraction
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from PIL import Image

from profiler.inputs.cifar import CLASSES
from profiler.inputs.download import download_cifar10
from profiler.inputs.images import load_images
from splitcore.errors import InputError
from tests.helpers import SHARED, needs_shared

PIXELS = np.random.default_rng(0).integers(0, 256, (3, 3, 32, 32), np.uint8)
LABELS = [0, 3, 9]
BINARY = b"".join(bytes([label]) + image.tobytes() for label, image in zip(LABELS, PIXELS, strict=True))
PYTHON = pickle.dumps({b"data": PIXELS.reshape(3, -1), b"labels": LABELS}, protocol=2)


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def archive(folder, member, content):
    source = put(folder / "loose" / member, content)
    path = put(folder / "data" / "cifar-10-python.tar.gz", b"")
    with tarfile.open(path, "w:gz") as tar:
        tar.add(source, member)
    return path


def assert_is_ours(images):
    assert list(images.labels) == LABELS
    np.testing.assert_array_equal([images.pixels(index, (3, 32, 32))[0] for index in range(3)], PIXELS)


@pytest.mark.parametrize(
    ("member", "content"),
    [
        ("cifar-10-batches-py/test_batch", PYTHON),
        ("cifar-10-batches-bin/test_batch.bin", BINARY),
        ("test_batch.bin", BINARY),
        ("data_batch_1", PYTHON),
    ],
    ids=range(4),
)
def test_batches_loose_or_archived(tmp_path, member, content):
    packed = archive(tmp_path, member, content)
    for path in (tmp_path / "loose", tmp_path / "loose" / member, packed, packed.parent):
        assert_is_ours(load_images(path))


def test_a_folder_of_images(tmp_path):
    for label, image in zip(LABELS, PIXELS, strict=True):
        Image.fromarray(image.transpose(1, 2, 0)).save(put(tmp_path / CLASSES[label] / "a.PNG", b""))
    put(tmp_path / "cat" / "._a.png", b"a Mac's leftovers")
    assert_is_ours(load_images(tmp_path))
    flat = load_images(tmp_path / "cat")
    assert (flat.labels, flat.pixels(0, (1, 8, 5)).shape) == (None, (1, 1, 8, 5))
    assert load_images(tmp_path / "nothing") is None


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("test_batch.bin", BINARY[:-1], "not whole records"),
        ("test_batch.bin", b"\x63" + BINARY[1:], "labels must be 0 to 9"),
        ("test_batch", PYTHON[:500], "damaged"),
        ("test_batch", pickle.dumps(Fraction(1, 2)), "asks for fractions.Fraction"),
        ("cifar-10-binary.tar.gz", b"\x1f\x8b nonsense", "damaged"),
    ],
    ids=range(5),
)
def test_a_damaged_data_set(tmp_path, name, content, message):
    put(tmp_path / name, content)
    with pytest.raises(InputError, match=message):
        load_images(tmp_path)


def test_the_download_checks_its_checksum(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    packed = archive(tmp_path, "cifar-10-batches-py/test_batch", PYTHON)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=packed.parent)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/{packed.name}"
        with pytest.raises(InputError, match="checksum"):
            download_cifar10(tmp_path / "got", url)
        assert not list((tmp_path / "got").iterdir())
        download_cifar10(tmp_path / "got", url, hashlib.md5(packed.read_bytes()).hexdigest())
        server.shutdown()
    assert_is_ours(load_images(tmp_path / "got"))


@needs_shared
def test_the_real_test_set_has_a_thousand_of_each_class():
    assert np.bincount(load_images(SHARED / "cifar10").labels).tolist() == [1000] * 10
