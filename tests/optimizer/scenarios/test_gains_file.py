import numpy as np
import pytest

import optimizer
from tests.helpers import small_problem


@pytest.mark.parametrize(
    ("gains", "message"),
    [
        (np.ones((4, 2, 3)), r"shape \(4, 2, 3\); expected users x aps x subchannels = \(4, 2, 4\)"),
        (np.full((4, 2, 4), -90.0), "in dB"),
        (np.full((4, 2, 4), 90.0), "path loss in dB"),
        (np.full((4, 2, 4), np.nan), "NaN"),
        (np.ones((4, 2, 4), complex), "real power gains"),
        (np.ones((4, 2, 4), object), "object"),
    ],
)
def test_bad_gains(tmp_path, gains, message):
    np.savez(tmp_path / "g.npz", uplink=gains, downlink=gains)
    with pytest.raises(optimizer.InputError, match=message):
        small_problem(4, gains=tmp_path / "g.npz")
