import json

import numpy as np
import pytest
import safetensors

from profiler.encodings.entropy_coding import Neighbours, TablePacker
from profiler.encodings.packing import Bitstream, Packing, packing_file
from splitcore.errors import InputError

STEPS = np.int16([2048] * 8 + [1024] + [512] * 8)


def smooth(count, seed=0, side=9):
    """Channel 1 wanders over the grid, and is rounded as finely as the care in channel 0 says. Channel 2 is noise."""
    random = np.random.default_rng(seed)
    care, noise, slopes = (random.normal(0, scale, (count, side, side)) for scale in (2, 1, 1))
    level = (slopes.cumsum(1).cumsum(2) + random.normal(0, 20, (count, 1, 1))) * np.exp(0.25 * np.rint(care))
    return np.rint(np.stack([care, level, noise], 1)).astype(np.int16)


TABLES = TablePacker.fitted(smooth(200), 1023)


def test_a_prediction_by_arithmetic():
    weights = np.int16([[0] * 6, [0, 1024, 0, 1024, 0, -1024]])  # left, plus above, less the one between
    symbols = np.int32([[[[0, 1], [-1, 1]], [[10, 24], [7, 30]]]])  # the values are 10, 12, 14 and 15
    left = Neighbours({"neighbours": weights, "steps": STEPS}).subtracted(symbols)
    assert left.tolist() == [[[[0, 1], [-1, 1]], [[10, 24 - 20], [7 - 5, 30 - 32]]]]


@pytest.mark.parametrize("seed", range(20))
def test_any_symbols_come_back_under_any_weights(seed):
    random = np.random.default_rng(seed)
    weights = random.integers(-(most := [300, 32767][seed % 2]), most, (3, 9), np.int16)
    neighbours = Neighbours({"neighbours": weights, "steps": STEPS})
    symbols = random.integers(-(most := [9, 1023][seed // 10]), most + 1, (2, 4, *random.integers(1, 8, 2)), np.int32)
    left = neighbours.subtracted(symbols)
    assert np.abs(left).max() <= 1023
    np.testing.assert_array_equal(neighbours.restored(left), symbols)


def test_it_saves_bytes_where_neighbours_are_alike_and_leaves_the_rest_alone(monkeypatch):
    sent = smooth(50, seed=1)
    assert TABLES.tables["neighbours"].any(1).tolist() == [False, True, False]
    np.testing.assert_array_equal(TABLES.unpack(body := TABLES.pack([sent]), sent.shape)[0], sent)
    assert TablePacker.fitted(smooth(200)[:, ::2], 1023).neighbours is None
    assert TablePacker.fitted(smooth(200, side=4), 1023).neighbours is None
    monkeypatch.setattr(Neighbours, "fitted", lambda symbols: None)
    assert len(body) < 0.75 * len(TablePacker.fitted(smooth(200), 1023).pack([sent]))


@pytest.mark.parametrize(("side", "version"), [(9, 2), (4, 1)])
def test_only_a_packing_that_predicts_is_of_a_format_that_earlier_releases_refuse(side, version, tmp_path):
    sent = smooth(1, seed=2, side=side)
    packing = Packing([Bitstream(TablePacker.fitted(smooth(200, side=side), 1023), sent.shape, "learned-1")])
    (path := tmp_path / "packing").write_bytes(packing_file(packing))
    with safetensors.safe_open(path, "numpy") as file:
        assert json.loads(file.metadata()["splitplan"])["description"]["format"] == version
    np.testing.assert_array_equal(packing.unpack(Packing.load(path).pack([sent]))[0], sent)


@pytest.mark.parametrize(
    "change",
    [
        {"steps": STEPS[1:]},
        {"steps": 0 * STEPS},
        {"neighbours": np.zeros((3, 9))},
        {"neighbours": np.zeros((3, 8), np.int16)},
        {"neighbours": np.zeros((4, 12), np.int16)},
    ],
)
def test_damaged_tables_are_refused(change):
    with pytest.raises(InputError, match="tables are damaged"):
        TablePacker(TABLES.tables | change)
