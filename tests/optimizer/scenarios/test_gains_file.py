import numpy as np
import pytest
from scipy.io import savemat

import optimizer
from tests.helpers import small_problem


@pytest.mark.parametrize(
    ("gains", "message"),
    [
        (np.ones((4, 2, 3)), r"shape \(4, 2, 3\); expected users x aps x subchannels = \(4, 2, 4\)"),
        (np.full((4, 2, 4), -90.0), "in dB"),
        (np.full((4, 2, 4), 90.0), "path loss in dB"),
        (np.full((4, 2, 4), np.nan), "NaN"),
        (np.ones((4, 2, 4), bool), "expected numbers"),
        (np.ones((4, 2, 4), object), "object"),
    ],
)
def test_bad_gains(tmp_path, gains, message):
    np.savez(tmp_path / "g.npz", uplink=gains, downlink=gains)
    with pytest.raises(optimizer.InputError, match=message):
        small_problem(4, gains=tmp_path / "g.npz")


GAINS = 10 ** np.random.default_rng(0).uniform(-13, -9, (2, 3, 2, 4))


def given(path, unit="power", subchannels=4):
    return small_problem(3, aps=2, subchannels=subchannels, gains=path, gains_unit=unit).channels.given


def save(path, **arrays):
    if path.suffix == ".npy":
        np.save(path, *arrays.values())
    elif path.suffix == ".npz":
        np.savez(path, **arrays)
    else:
        savemat(path, arrays | {"note": "a whole workspace", "fc": 3.5}, do_compression=True)
    return path


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("unit", "written"),
    [
        ("power", GAINS),
        ("power", np.sqrt(GAINS) * np.exp(1j * GAINS * 1e12)),
        ("amplitude", np.sqrt(GAINS)),
        ("dB", 10 * np.log10(GAINS)),
        ("loss_db", -10 * np.log10(GAINS)),
    ],
    ids=["power", "complex", "amplitude", "db", "loss"],
)
def test_gains_in_any_unit(tmp_path, suffix, unit, written):
    path = save(tmp_path / f"g{suffix}", Uplink=written[0], downlink=written[1])
    np.testing.assert_allclose(given(path, unit), GAINS)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
def test_one_array_serves_both_links_and_all_subchannels(tmp_path, suffix):
    np.testing.assert_array_equal(given(save(tmp_path / f"g{suffix}", H=GAINS[0])), GAINS[[0, 0]])
    flat = given(save(tmp_path / f"g{suffix}", H=np.asfortranarray(GAINS[0, ..., 0])))
    np.testing.assert_array_equal(flat, np.broadcast_to(GAINS[0, ..., :1], GAINS.shape))


@pytest.mark.parametrize(
    ("name", "arrays", "unit", "message"),
    [
        ("g.mat", {"H": GAINS[0, ..., 0].T}, "power", "axes in another order"),
        ("g.mat", {"uplink": GAINS[0], "downlnk": GAINS[1]}, "power", "no array 'downlink'"),
        ("g.npy", {"H": 10 * np.log10(GAINS[0])}, "power", "set radio.gains_unit to db"),
        ("g.npy", {"H": -10 * np.log10(GAINS[0])}, "power", "set radio.gains_unit to loss-db"),
        ("g.npy", {"H": -10 * np.log10(GAINS[0])}, "db", "is gains_unit loss-db"),
        ("g.npy", {"H": GAINS[0]}, "db", "or power"),
        ("g.npy", {"H": GAINS[0]}, "loss-db", "or power"),
        ("g.npy", {"H": GAINS[0] * 1j}, "db", "not in dB"),
    ],
)
def test_gains_that_were_misdescribed(tmp_path, name, arrays, unit, message):
    with pytest.raises(optimizer.InputError, match=message):
        given(save(tmp_path / name, **arrays), unit)


@pytest.mark.parametrize("suffix", [".npy", ".mat"])
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    path = save(tmp_path / f"g{suffix}", H=GAINS[0])
    whole = path.read_bytes()
    for length in range(0, 300, 13):
        path.write_bytes(whole[:length])
        with pytest.raises(optimizer.InputError, match=rf"g\{suffix}"):
            given(path)


def test_matlabs_hdf5_files_are_refused_with_the_remedy(tmp_path):
    (tmp_path / "g.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400))
    with pytest.raises(optimizer.InputError, match="'-v7'"):
        given(tmp_path / "g.mat")


def test_a_workspace_may_hold_objects(tmp_path):
    def tagged(kind, body):
        return np.array([kind, len(body)], "<u4").tobytes() + body.ljust(-(-len(body) // 8) * 8, b"\0")

    def matrix(kind, *parts):
        return tagged(14, tagged(6, np.array([kind, 0], "<u4").tobytes()) + b"".join(parts))

    # An opaque object has three names where others have a shape and a name, and then a reference.
    reference = matrix(13, tagged(5, np.ones(2, "<i4").tobytes()), tagged(1, b""), tagged(6, bytes(4)))
    path = save(tmp_path / "g.mat", uplink=GAINS[0], downlink=GAINS[1])
    whole = path.read_bytes()
    path.write_bytes(
        whole[:128] + matrix(17, *(tagged(1, x) for x in (b"s", b"MCOS", b"string")), reference) + whole[128:]
    )
    np.testing.assert_allclose(given(path), GAINS)
