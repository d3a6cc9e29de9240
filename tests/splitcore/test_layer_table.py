"""Profiles of measured times alone."""

import pytest

import optimizer
from tests.helpers import chain

TABLE = "layer,time_ms,bytes\ninput,0,5000\nconv,30,900\npool,10,200\nfc,160,40\n"


def load(tmp_path, text=TABLE, name="pi.csv"):
    (tmp_path / name).write_text(text)
    return optimizer.Profile.load(tmp_path / name)


@pytest.mark.parametrize(
    "text", [TABLE, "Name;Latency (s);Output bytes\nInput;;5000\nconv;0,03;900\npool;0,01;200\nfc;0,16;40\n"]
)
def test_a_table_adds_up_its_layers(tmp_path, text):
    profile = load(tmp_path, text)
    assert profile.head_times_s() == pytest.approx([0, 0.03, 0.04, 0.2])
    assert ([cut.upload_bytes for cut in profile.cuts], profile.result_bytes) == ([5000, 900, 200, 0], 40)
    profile.save(tmp_path / "pi.json")
    assert optimizer.Profile.load(tmp_path / "pi.json").cuts == profile.cuts


def test_it_implies_measured_at_both_ends(tmp_path):
    device, server = load(tmp_path), load(tmp_path, TABLE.replace("160", "10"), "server.csv")
    device.cuts[2].leakage = {"ssim": 0.4}
    users = {"count": 1, "model": device, "slowdown": 2, "keep_input_private": True}
    problem = optimizer.build_problem(optimizer.Scenario(users=users, edge={"measured": server}))
    assert problem.device_s[0] == pytest.approx([0, 0.06, 0.08, 0.4])
    assert problem.unit_s[0] == pytest.approx([0.05, 0.02, 0.01, 0])
    assert problem.allowed[0].tolist() == [False, False, True, True]
    own = optimizer.build_problem(optimizer.Scenario(users=users, edge={"slowdown": 0.1}))
    assert own.unit_s[0] == pytest.approx([0.02, 0.017, 0.016, 0])
    with pytest.raises(optimizer.InputError, match="do not say how much faster the edge is"):
        optimizer.build_problem(optimizer.Scenario(users={"count": 1, "model": device}))
    with pytest.raises(optimizer.InputError, match="the cloud needs measured times"):
        optimizer.build_problem(optimizer.Scenario(users=users, cloud={}))


def test_it_gets_advice(tmp_path):
    device, server = load(tmp_path), load(tmp_path, TABLE.replace("160", "10"), "server.csv")
    best = optimizer.advise(device, server, optimizer.Conditions(uplink_mbps=1)).ranking[0]
    assert (best.cut, best.latency_ms) == ("pool", pytest.approx(40 + 1.6 + 10))


def test_invented_flops_are_refused():
    model = chain((0, 100, {"device_time_ms": 0}), (26e-6, 0, {"device_time_ms": 200}))
    with pytest.raises(optimizer.InputError, match="it has only 26, but took 200 ms"):
        optimizer.build_problem(optimizer.Scenario(users={"count": 1, "model": model}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("conv,30", "conv,"), "line 3: time_ms is empty"),
        (TABLE.replace("conv,30", "conv,-3"), "line 3: time: should be greater"),
        (TABLE.replace("30,900", "30,"), "line 3: bytes"),
        (TABLE.replace("pool", "conv"), "duplicate name 'conv'"),
        ("layer,bytes\ninput,5\n", "one of time_ms"),
        (TABLE.replace("time_ms", "time"), "the times have no unit"),
        (TABLE.replace("input,0,5000\n", ""), "'conv', takes time, so it may be a layer"),
        (TABLE.replace("fc", "mean"), "called 'mean', but does not sum up"),
        ("layer,time_ms,bytes\n", "expected rows"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, text, message):
    with pytest.raises(optimizer.InputError, match=message):
        load(tmp_path, text)


def test_a_name_in_a_code_page_is_not_taken_for_another_unit(tmp_path):
    (tmp_path / "pi.csv").write_bytes(TABLE.replace("time_ms", "Time (\N{MICRO SIGN}s)").encode("cp1252"))
    with pytest.raises(optimizer.InputError, match="line 1 is not UTF-8"):
        optimizer.Profile.load(tmp_path / "pi.csv")


@pytest.mark.parametrize("first_row", ["frame,0,5", "Input,2,5"])
def test_privacy_bars_the_first_row_whatever_its_name(tmp_path, first_row):
    device = load(tmp_path, TABLE.replace("input,0,5000", first_row))
    for cut in device.cuts:
        cut.leakage = {"ssim": 0.1}
    for private, cuts in ((False, 4), (True, 3)):
        conditions = optimizer.Conditions(uplink_mbps=1, keep_input_private=private)
        assert {each.cut for each in optimizer.advise(device, device, conditions).ranking} == {
            cut.name for cut in device.cuts[-cuts:]
        }


def test_flops_are_given_for_all_cuts_or_none():
    cuts = [
        {"name": "a", "upload_bytes": 9, "device_time_ms": 1},
        {"name": "b", "upload_bytes": 0, "device_time_ms": 2},
    ]
    with pytest.raises(optimizer.InputError, match="cut 'a': device_flops is required"):
        optimizer.Profile.parse({"model": "m", "result_bytes": 1, "cuts": [cuts[0], cuts[1] | {"device_flops": 5}]})
