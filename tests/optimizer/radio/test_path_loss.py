import csv

import numpy as np
import pytest

import optimizer
from tests.helpers import HEAVY, SHARED, needs_shared, small_scenario


def losses_db(model, distance_m, users=1, seed=0, sites=None, **radio):
    radio = {"sites": sites or [{"x_m": 0, "y_m": 0}], "subchannels": 1, "path_loss": model, "shadowing": False} | radio
    group = {"count": users, "model": HEAVY, "x_m": distance_m, "y_m": 0}
    problem = optimizer.build_problem(optimizer.Scenario(seed=seed, radio=radio, users=group))
    return -10 * np.log10(problem.channels.mean_gain[:, 0])


# TR 38.901's Table 7.4.1-1 at 10 GHz and 100 m along the ray, where the logarithms are 1 and 2.
@pytest.mark.parametrize(
    ("model", "height_m", "clear_db", "blocked_db"),
    [
        ("UMa", 25, 28 + 44 + 20, 13.54 + 78.16 + 20),
        ("UMi", 10, 32.4 + 42 + 20, 22.4 + 70.6 + 21.3),
        ("InF-SH", 8, 31.84 + 43 + 19, 32.4 + 46 + 20),
    ],
)
def test_the_tables_formulas(model, height_m, clear_db, blocked_db):
    ground_m = np.sqrt(100**2 - (height_m - 1.5) ** 2)
    found = [losses_db(model, ground_m, carrier_ghz=10, line_of_sight=sight)[0] for sight in (True, False)]
    assert found == pytest.approx([clear_db, blocked_db])


@pytest.mark.parametrize(
    ("model", "breakpoint_m"), [("umi", 4 * 9 * 0.5 * 3.5 / 0.2998), ("uma", 4 * 24 * 0.5 * 3.5 / 0.2998)]
)
def test_past_the_breakpoint_the_slope_is_40_db_a_decade(model, breakpoint_m):
    before, at, after, far = (
        losses_db(model, share * breakpoint_m, line_of_sight=True)[0] for share in (0.999, 1, 1.001, 3)
    )
    assert before == pytest.approx(after, abs=0.05)
    assert far - at == pytest.approx(40 * np.log10(3), abs=0.05)


@needs_shared
def test_sionnas_values():
    rows = list(csv.DictReader((SHARED / "check" / "path_loss.csv").read_text().splitlines()))
    found = [losses_db(row["scenario"], row["d2d_m"], line_of_sight=row["state"] == "LOS")[0] for row in rows]
    assert len(rows) > 40
    assert found == pytest.approx([float(row["loss_db"]) for row in rows], abs=0.002)


@pytest.mark.parametrize(
    ("model", "keys", "chance"),
    [
        ("umi", {}, 0.18 + 0.82 * np.exp(-100 / 36)),
        ("uma", {}, 0.18 + 0.82 * np.exp(-100 / 63)),
        ("uma", {"user_height_m": 22.5}, (0.18 + 0.82 * np.exp(-100 / 63)) * (1 + 0.95**1.5 * 1.25 * np.exp(-2 / 3))),
        ("inf-sh", {"clutter": {"height_m": 4}}, np.exp(-100 / (-10 / np.log(0.8) * 6.5 / 2.5))),
    ],
)
def test_the_chance_of_a_line_of_sight(model, keys, chance):
    blocked_db = losses_db(model, 100, line_of_sight=False, **keys)[0]
    assert np.mean(losses_db(model, 100, 10_000, **keys) < blocked_db - 0.1) == pytest.approx(chance, abs=0.015)


@pytest.mark.parametrize(
    ("model", "sight", "spread_db"), [("umi", True, 4), ("umi", False, 7.82), ("uma", False, 6), ("inf-sh", False, 5.9)]
)
def test_shadowing_is_normal_in_db(model, sight, spread_db):
    shadow_db = losses_db(model, 100, 10_000, line_of_sight=sight, shadowing=True) - losses_db(
        model, 100, line_of_sight=sight
    )
    assert (shadow_db.mean(), shadow_db.std()) == pytest.approx((0, spread_db), abs=0.2)


def test_a_user_keeps_its_draws_when_others_join():
    few, many, other = (losses_db("umi", 60, users, seed, shadowing=True) for users, seed in ((5, 0), (50, 0), (5, 1)))
    assert few.tolist() == many[:5].tolist() != other.tolist()


def test_a_site_has_its_own_height_and_users_join_the_strongest():
    tall = losses_db("umi", 30, line_of_sight=True, sites=[{"x_m": 0, "y_m": 0, "height_m": 41.5}], carrier_ghz=1)
    assert tall[0] == pytest.approx(32.4 + 21 * np.log10(50))
    problem = optimizer.build_problem(
        optimizer.Scenario(radio={"path_loss": "umi"}, users={"count": 99, "model": HEAVY})
    )
    nearest = np.linalg.norm(problem.places_m[:, None] - problem.sites_m, axis=2).argmin(axis=1)
    assert problem.ap.tolist() == problem.channels.mean_gain.argmax(axis=1).tolist() != nearest.tolist()


def test_a_key_that_the_model_does_not_read_is_pointed_out():
    with pytest.warns(optimizer.InputWarning, match="carrier_ghz has no effect with path_loss: exponent"):
        losses_db("exponent", 50, carrier_ghz=28, shadowing=True)
    with pytest.raises(optimizer.InputError, match=r"carrier_ghz has no effect .* the default; set path_loss"):
        optimizer.build_problem(optimizer.override(small_scenario(), {"radio.carrier_ghz": 28}))
