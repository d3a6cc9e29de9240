"""Columns that were meant as ours, and columns that are the user's own."""

import pytest

from optimizer.fleets.devices import read_devices
from optimizer.scenarios.sites import parse_sites
from optimizer.scenarios.users import read_users
from splitcore.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*ignoring the unknown column")

FLAGS = {"frame_rate_hz": 1, "deadline_ms": 100}


def read(tmp_path, kind, heading, value):
    """The one row of a table with this column, and with notes."""
    place = ("x_m,y_m", "1,2") if kind == "sites" else ("id", "a")
    (path := tmp_path / "table.csv").write_text(f"{place[0]},{heading},notes\n{place[1]},{value},by the door\n")
    if kind == "devices":
        return read_devices(path, FLAGS)[0]
    return (read_users if kind == "users" else parse_sites)(path)[0]


@pytest.mark.parametrize("kind", ["users", "devices"])
@pytest.mark.parametrize(
    "column",
    [
        *("keep_inputs_private=true", "keep_input_privat=1", "kep_imput_private=yes", "input_keep_private=true"),
        *("private=yes", "Privacy=high", "privte=true", "isPrivate=TRUE", "keep_private=x", "private input?=y"),
        *("privateinput=1", "confidential=yes", "sensitive_data=1", "no_upload=true", "local_only=1", "keep_input=1"),
    ],
)
def test_a_wish_for_privacy_is_never_read_past(tmp_path, kind, column):
    with pytest.raises(InputError, match="did you mean 'keep_input_private'"):
        read(tmp_path, kind, *column.split("="))


@pytest.mark.parametrize(
    ("kind", "heading", "value", "meant"),
    [
        ("users", "deadline", "50", "deadline_ms"),
        ("users", "Deadline (s)", "0.05", "deadline_ms"),
        ("users", "dedline_ms", "50", "deadline_ms"),
        ("users", "speed_kmh", "5", "speed_mps"),
        ("users", "tflops", "2", "gflops"),
        ("users", "device_gflops", "2", "gflops"),
        ("users", "modle", "nin", "model"),
        ("users", "model_name", "nin", "model"),
        ("users", "cuont", "3", "count"),
        ("users", "num_tasks", "3", "tasks"),
        ("users", "max_acc_drop", "0.01", "max_accuracy_drop"),
        ("users", "weight_qeo", "2", "weight_qoe"),
        ("users", "arrival", "poisson", "arrivals"),
        ("devices", "uplink_kbps", "300", "uplink_mbps"),
        ("devices", "rtt", "30", "rtt_ms"),
        ("devices", "slowdwn", "30", "slowdown"),
        ("sites", "unit", "4", "units"),
        ("sites", "height", "30", "height_m"),
        ("sites", "gflops", "30", "unit_gflops"),
    ],
)
def test_a_near_miss_is_refused_beside_other_columns(tmp_path, kind, heading, value, meant):
    with pytest.raises(InputError, match=f"did you mean '{meant}'"):
        read(tmp_path, kind, heading, value)


@pytest.mark.parametrize("kind", ["users", "devices", "sites"])
@pytest.mark.parametrize(
    "column",
    [
        *("owner=Ann", "floor=2", "room=12", "Country=Peru", "county=Kent", "account=1234", "altitude=7", "idx=0"),
        *("private_ip=10.0.0.7", "private_notes=call first", "price=1", "primary=yes", "priority=1", "active=yes"),
        *("ip=10.0.0.7", "app=maps", "source=3", "power=battery", "camera_model=X100", "installed=2024-01-31"),
        *("sensitivity=-90", "secret=abc", "flops_note=none"),
        *("measured_at=2024-01-31", "serial=100234", "cost=12", "type=camera", "status=on", "delay_ms=12"),
    ],
)
def test_a_column_of_ones_own_changes_nothing(tmp_path, kind, column):
    heading, value = column.split("=")
    assert read(tmp_path, kind, heading, value).model_fields_set <= {"id", "count", "x_m", "y_m", *FLAGS}


def test_a_row_may_leave_out_its_notes(tmp_path):
    (tmp_path / "users.csv").write_text("id,keep_input_private,notes\nward,yes\nhall,,open\n")
    assert [user.keep_input_private for user in read_users(tmp_path / "users.csv")] == [True, False]
