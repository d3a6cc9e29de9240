import csv

import pytest

from splitcore.errors import InputError
from splitcore.files import atomic
from splitcore.files.table import write_table


def test_an_interrupted_write_leaves_the_old_file_whole(tmp_path):
    path = tmp_path / "plan.json"
    atomic.write_text(path, "old")
    with pytest.raises(KeyboardInterrupt), atomic.replacing(path) as scratch:
        scratch.write_text("half of the n")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_is_written_through_and_a_folder_refused(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    atomic.write_text(tmp_path / "link", "new")
    assert (tmp_path / "real").read_text() == "new"
    with pytest.raises(InputError, match="it is a folder"):
        atomic.write_text(tmp_path, "")


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    guarded, plain = (
        ["=1+1", "+a", "-a", "@a", "\t=1", "007", "1e5", "3-4", "MAR1", "TRUE"],
        ["u1", "Zoë", 'a,"b"', -1.5],
    )
    write_table(tmp_path / "t.csv", ["id"], [{"id": value} for value in guarded + plain])
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["id"] for row in csv.DictReader(file)] == [f"'{text}" for text in guarded] + list(map(str, plain))
