import numpy as np
import pytest
from PIL import Image

import profiler
from profiler.inputs.images import class_names, load_images

RAMP = np.arange(256).reshape(16, 16)
TWELVE = [str(number) for number in range(12)]


@pytest.mark.parametrize(("dtype", "white"), [("u2", 65535), ("i4", 65535), ("f4", 1)])
def test_any_depth_keeps_its_greys(tmp_path, dtype, white):
    Image.fromarray((RAMP / 255 * white).astype(dtype)).save(tmp_path / "a.tif")
    np.testing.assert_allclose(load_images(tmp_path).pixels(0, (3, 16, 16))[0, 1], RAMP, atol=1)


@pytest.mark.parametrize(("dtype", "black", "white"), [("u2", 0, 4095), ("i4", -1000, 9000), ("f4", 0, 255)])
def test_a_white_that_is_not_known_is_not_guessed(tmp_path, dtype, black, white):
    Image.fromarray((black + RAMP / 255 * (white - black)).astype(dtype)).save(tmp_path / "a.tif")
    with pytest.raises(profiler.InputError, match=f"a.tif: .* from {black} to {white}, and does not say"):
        load_images(tmp_path).pixels(0, (3, 16, 16))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("folders", "outputs", "order", "expected"),
    [
        (["dog", "cat"], 2, None, ["cat", "dog"]),
        (["0", "2"], 3, None, ["0", "1", "2"]),
        (TWELVE, 12, "numeric", TWELVE),
        (TWELVE, 12, "alphabetical", ["0", "1", "10", "11", *TWELVE[2:10]]),
        (["c10", "c9"], 2, "numeric", ["c9", "c10"]),
    ],
)
def test_class_folders_fit_the_outputs(folders, outputs, order, expected):
    assert class_names(folders, outputs, order) == expected


def test_an_order_that_matters_must_be_stated():
    with pytest.raises(profiler.InputError, match=r"'2' is class 2 in numeric order, and 4 in alph.*--class-order"):
        class_names(TWELVE, 12)
    with pytest.raises(profiler.InputError, match="'c9' is class 0 in numeric order, and 1 in alph"):
        class_names(["c9", "c10"], 2)
    assert class_names(["0", "1"], 12)[:2] == ["0", "1"]


def test_linked_folders_count_and_a_loop_ends(tmp_path):
    for name in ("cat", "dog"):
        (tmp_path / "real" / name).mkdir(parents=True)
        Image.new("L", (2, 2)).save(tmp_path / "real" / name / "a.png")
        (tmp_path / "set").mkdir(exist_ok=True)
        (tmp_path / "set" / name).symlink_to(tmp_path / "real" / name)
    (tmp_path / "real" / "cat" / "up").symlink_to(tmp_path / "set")
    images = load_images(tmp_path / "set")
    assert (images.fitted(2).labels, images.fitted(10).labels) == ([0, 1], [3, 5])
