"""Files as people save them, and files that are wrong."""

import gzip
import json
import lzma
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import optimizer
from optimizer.scenarios.users import read_users
from optimizer.sweeps.points import expand
from splitcore import limits
from splitcore.errors import InputError, InputWarning
from splitcore.files.documents import parse_yaml, read_json, read_yaml
from splitcore.files.records import parse_number
from tests.helpers import FIXTURES

TABLE = "id,gflops,deadline_ms\nZoë,1.25,1500\n007,0.5,80.5\n"


def users_of(tmp_path, content):
    (tmp_path / "u.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return [(group.id, group.gflops[0], group.deadline_ms[0]) for group in read_users(tmp_path / "u.csv")]


@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(TABLE.encode("utf-16"), mtime=0),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace("\n", "\r"),
        TABLE.replace("ë", "e\N{COMBINING DIAERESIS}"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", " , "),
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace("\n", ",,\n\n,,\n"),
        TABLE.replace("id,gflops,deadline_ms", ' ID ,"GFLOPS" ,Deadline (ms)'),
        TABLE.replace("1500", '"1,500"'),
        TABLE.replace("1500", "1.5E+3"),
        f"```csv\n{TABLE}```\n",
        f"Users, by id\nExported today\n\n{TABLE}",
        "sep=;\nid;gflops;deadline_ms\nZoë;1,250;1500\n007;0,5;80,5",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert users_of(tmp_path, content) == [("Zoë", 1.25, 1500), ("007", 0.5, 80.5)]


def test_a_gzipped_file_is_held_to_the_limit_as_it_unpacks(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1,000 bytes"):
        users_of(tmp_path, gzip.compress(TABLE.encode() + b"\n" * 1000))


@pytest.mark.parametrize("footer", ["Total,1.75,1580.5", "Sum:,1.75", "Average,0.88,790"])
def test_a_row_that_sums_up_the_others_is_skipped_aloud(tmp_path, footer):
    with pytest.warns(InputWarning, match="skipping line 4"):
        assert len(users_of(tmp_path, TABLE + footer)) == 2


def test_a_code_page_is_never_guessed(tmp_path, monkeypatch):
    russian = TABLE.replace("Zoë", "Юлия").encode("cp1251")
    for content in (TABLE.encode("cp1252"), russian):
        with pytest.raises(InputError, match=r"line 2 is not UTF-8.*CSV UTF-8.*SPLITPLAN_TEXT_ENCODING"):
            users_of(tmp_path, content)
    monkeypatch.setenv("SPLITPLAN_TEXT_ENCODING", "cp1251")
    assert users_of(tmp_path, russian)[0][0] == "Юлия"
    assert users_of(tmp_path, TABLE)[0][0] == "Zoë"


@pytest.mark.filterwarnings("ignore:.*ignoring the unknown column")
@pytest.mark.parametrize(("code_page", "note"), [("cp1252", "Büro"), ("cp1251", "этаж"), ("shift_jis", "表示")])
def test_any_code_page_will_do_in_what_is_not_read(tmp_path, code_page, note):
    table = f"{note}\nid,{note},gflops,deadline_ms\ngate,{note},2,90\n"
    assert users_of(tmp_path, table.encode(code_page)) == [("gate", 2, 90)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,gflop\na,1\n", "unknown column 'gflop'; did you mean 'gflops'"),
        (gzip.compress(TABLE.encode(), mtime=0)[:-9], "gzip file that is damaged or truncated"),
        (lzma.compress(TABLE.encode()), "an archive, not a text file"),
        ("id,gflops,GFLOPS\na,1,2\n", "duplicate column"),
        ("id,gflops\na,1\n\na,2\n", "line 4: duplicate id 'a', first used on line 2"),
        ("id,gflops\na,1,5\n", "line 2 has more cells"),
        ('id,gflops\na,"1,500"\n', "line 2: gflops: '1,500' is ambiguous"),
        ("id;gflops;tasks\na;1,5;1.500\n", "line 2: tasks: '1.500' is ambiguous"),
        ("id,gflops\na,NaN\n", "line 2: gflops: should be a finite number"),
        ('id,gflops\n"a,1\nb,2\n', "check the quotes"),
        ("id,gflops,tasks\na,1,1\nb,2", "truncated"),
        ("id,gflops,keep_input_private\na,1\nb,2,true\n", "line 2 has fewer cells.*'keep_input_private'"),
        (TABLE + "Mean,3,100\n", "line 4 is called 'Mean', but does not sum up"),
        (TABLE + "Front gate,,\n", "line 4 has only 'Front gate'"),
        (b"PAR1\x15\x04" + bytes(40) + b"PAR1", "a Parquet file"),
        (b"SQLite format 3\0" + bytes(40), "an SQLite database"),
        (bytes(range(1, 200)) + bytes(9), "a binary file"),
        ("id,gflops\n", "no users"),
        ("a,1\nb,2\n", "no header"),
        (b"PK\x03\x04", "workbook"),
        ("id\n" + "a\n" * (limits.USERS + 1), "over the limit"),
    ],
    ids=lambda value: getattr(value, "__name__", str(value))[:30],
)
def test_a_bad_table_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"u.csv: .*{message}"):
        users_of(tmp_path, content)


def test_yaml_numbers_are_plain_decimals():
    assert parse_yaml("[1e7, 1E-3, 010, 1:30, no, 2026-01-02, true]") == [
        1e7,
        1e-3,
        "010",
        "1:30",
        "no",
        "2026-01-02",
        True,
    ]
    typed = ["010", "1,5", "0,125", "1 250,5", "1.234.567", "1,234.5", "\N{MINUS SIGN}3"]
    assert [parse_number(text) for text in typed] == [10, 1.5, 0.125, 1250.5, 1234567, 1234.5, -3]
    assert parse_yaml("a: &x {p: 1, q: 2}\nb: {<<: *x, q: 3}")["b"] == {"p": 1, "q": 3}


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_yaml, "# to do\n", "the file is empty"),
        (read_yaml, "a: 1\nb: 2\na: 3", "line 3: duplicate key 'a'"),
        (read_yaml, "a:\n\tb: 1", "line 2.*spaces, not tabs"),
        (read_yaml, "a: " + "[" * 40 + "]" * 40, "YAML nesting"),
        (read_yaml, LAUGHS, "aliases expanded"),
        (read_yaml, "a: &a [*a]", "contains itself"),
        (read_yaml, "a: !!python/name:math.pi", "not valid YAML"),
        (read_yaml, "#" * (limits.YAML_BYTES + 1), "file size"),
        (read_json, '{"a": 1, "a": 2}', "duplicate key"),
        (read_json, '{"a": [1,\n]}', "comma"),
        (read_json, '{"a": [1, 2', "truncated"),
        (read_json, "[" * 100_000, "nests too deeply"),
    ],
    ids=lambda value: getattr(value, "__name__", str(value))[:30],
)
def test_a_bad_document_names_the_cause(tmp_path, read, text, message):
    (tmp_path / "f").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "f")


READERS = {
    "scenario.yaml": lambda path: optimizer.build_problem(optimizer.load_scenario(path)),
    "users.csv": read_users,
    "profile.json": optimizer.Profile.load,
    "plan.json": optimizer.Plan.load,
    "experiment.yaml": lambda path: expand(optimizer.load_experiment(path)),
}
PROPERTY = settings(
    derandomize=True, max_examples=120, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
SCALARS = st.none() | st.booleans() | st.integers(-3, 9) | st.floats() | st.text(max_size=6) | st.just(10**400)
VALUES = SCALARS | st.lists(SCALARS, max_size=3) | st.dictionaries(st.text(max_size=4), SCALARS, max_size=2)


@pytest.mark.filterwarnings("ignore::splitcore.errors.InputWarning")
@pytest.mark.parametrize("name", READERS)
@PROPERTY
@given(
    start=st.floats(0, 1),
    length=st.integers(0, 12),
    noise=st.binary(max_size=6) | st.text("[]{}:,;-&*!\"'\n .0e").map(str.encode),
)
def test_damaged_bytes_give_a_value_or_our_own_error(workdir, name, start, length, noise):
    raw = (FIXTURES / name).read_bytes()
    at = int(start * len(raw))
    (workdir / name).write_bytes(raw[:at] + noise + raw[at + length :])
    with suppress(InputError):
        assert READERS[name](workdir / name) is not None


@pytest.mark.parametrize("name", sorted(READERS.keys() - {"users.csv"}))
@PROPERTY
@given(data=st.data(), value=VALUES)
def test_any_value_under_any_key_gives_a_value_or_our_own_error(workdir, name, data, value):
    document = node = (read_json if name.endswith("json") else read_yaml)(FIXTURES / name)
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key] and data.draw(st.booleans())):
            break
        node = node[key]
    node[key] = value
    (workdir / name).write_text(json.dumps(document))
    with suppress(InputError):
        assert READERS[name](workdir / name) is not None
