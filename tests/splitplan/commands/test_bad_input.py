import pytest


def replace_in(name, old, new):
    def change(folder):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))

    return change


def truncate(folder):
    (folder / "profile.json").write_bytes((folder / "profile.json").read_bytes()[:900])


OPTIMIZE = "optimize scenario.yaml"


@pytest.mark.parametrize(
    ("command", "change", "message"),
    [
        (
            OPTIMIZE,
            replace_in("scenario.yaml", "subchannels", "subchanels"),
            "radio: unknown key 'subchanels'; did you mean 'subchannels'",
        ),
        (OPTIMIZE, replace_in("scenario.yaml", "seed: 7", "seed: 7\nSeed: 8"), "duplicate key 'seed'"),
        (OPTIMIZE, replace_in("scenario.yaml", "format: 1", "format: 2\nnew_key: 1"), "format 2 is newer"),
        (OPTIMIZE, replace_in("scenario.yaml", "12.5", ".nan"), "edge.unit_gflops: should be a finite number"),
        (OPTIMIZE, replace_in("scenario.yaml", "[1, 4]", "[4, 1]"), "edge.units_per_user: the range is reversed"),
        (OPTIMIZE, replace_in("users.csv", "0.8", "-0.8"), "users.csv: line 2: gflops: -0.8 is outside"),
        (OPTIMIZE, replace_in("users.csv", "door", "yard"), "line 6: duplicate id 'yard'"),
        (OPTIMIZE, replace_in("profile.json", '"upload_bytes": 0', '"upload_bytes": 9'), "upload_bytes must be 0"),
        (OPTIMIZE, truncate, "profile.json: line"),
        (f"{OPTIMIZE} --solver ligd", None, "did you mean 'li-gd'"),
        (f"{OPTIMIZE} --model vgg61", None, "did you mean 'vgg16'"),
        (f"{OPTIMIZE} --set radio.aps=1", None, "user 'café-2': ap is 1"),
        (f"{OPTIMIZE} --set objective.weights={{delay:\t0,qoe:\t0,resource:\t0}}", None, "all three weights are zero"),
        (f"{OPTIMIZE} --time-limit nan", None, "above 0 seconds"),
        (f"{OPTIMIZE} --solver iao --start plan.json", None, "only li-gd-plus"),
        (f"{OPTIMIZE} --out users.csv/plan.json", None, "cannot write"),
        ("optimize --set users.count=1e9", None, "outside the allowed range"),
        ("optimize --set users.count=1e5 --set radio.subchannels=4000", None, "over the limit"),
        ("optimize nothing.yaml", None, "nothing.yaml: cannot read"),
        ("evaluate scenario.yaml plan.json --set seed=8", None, "for another scenario"),
        ("evaluate scenario.yaml plan.json", replace_in("users.csv", "door", "gate"), "it has no user 'gate'"),
        ("evaluate scenario.yaml plan.json --user dor", None, "did you mean 'door'"),
        (
            "sweep experiment.yaml",
            replace_in("experiment.yaml", "uplink_mhz", "uplink_mz"),
            "did you mean 'uplink_mhz'",
        ),
        ("sweep experiment.yaml", replace_in("experiment.yaml", "seeds: 2", "seeds: 99999"), "sweep points"),
        ("sweep experiment.yaml", replace_in("experiment.yaml", "radio.uplink_mhz", "Seed"), "under `seeds`"),
        ("advise profile.json --uplink-mbps 0", None, "uplink_mbps: should be greater than 0"),
        ("profile nin --input-shape 4,32,32", None, "does not run on an input of [1, 4, 32, 32]"),
        ("profile nin --device tpu", None, "'tpu' is not available"),
        ("profile nin --encoding int4", None, "did you mean 'int8'"),
        ("export nin --cut pool4", None, "unknown cut 'pool4'"),
        ("run nin --server 127.0.0.1:1", None, "give either --cut"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_exits_2_with_one_line(cli, workdir, command, change, message):
    if change:
        change(workdir)
    done = cli(*command.split(" "), status=2)
    assert done.err.splitlines()[-1].startswith("error: ")
    assert message in done.err.splitlines()[-1]
    assert not done.out
