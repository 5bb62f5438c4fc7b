import csv
import io
import os
import stat

import pytest
from hypothesis import given
from hypothesis import strategies as st

import trialkit as tk
from trialkit.errors import FileError
from trialkit.tables import writer


def test_writes_text_as_utf8_and_leaves_nothing_else(tmp_path):
    writer.write_atomically(tmp_path / "out.csv", "é\r\n\n", overwrite=False)
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [
        ("out.csv", b"\xc3\xa9\r\n\n")
    ]


def test_replaces_a_file_only_when_asked(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(FileError, match=r"already exists.*overwrite=True"):
        writer.write_atomically(path, "new", overwrite=False)
    with pytest.raises(FileError, match=r"also an input.*overwrite=True"):
        writer.write_atomically(path, "new", overwrite=False, inputs=[tmp_path / "." / "out.csv"])
    assert path.read_text() == "old"
    writer.write_atomically(path, b"new", overwrite=True, inputs=[path])
    assert path.read_text() == "new"


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_meanwhile_is_kept(tmp_path, monkeypatch, has_links):
    def no_links(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", no_links)
    writer.write_atomically(tmp_path / "free.csv", "ours", overwrite=False)
    monkeypatch.setattr(os, "fsync", lambda _: (tmp_path / "taken.csv").write_text("theirs"))
    with pytest.raises(FileError, match="already exists"):
        writer.write_atomically(tmp_path / "taken.csv", "ours", overwrite=False)
    found = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert found == {"free.csv": "ours", "taken.csv": "theirs"}


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FileError, match="No space left"):
        writer.write_atomically(tmp_path / "out.csv", "new", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("name", "cause"), [(".", "is a folder"), ("no/a.csv", "does not exist")])
def test_an_impossible_place_is_refused_early(tmp_path, name, cause):
    with pytest.raises(FileError, match=cause):
        writer.check_writable(tmp_path / name, overwrite=True)


@pytest.mark.skipif(os.name != "posix", reason="Windows has no permission bits")
def test_a_private_file_stays_private_when_replaced(tmp_path):
    path = tmp_path / "key"
    for private in (True, False):
        writer.write_atomically(path, "secret", overwrite=True, private=private)
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_formulas_are_guarded_and_numbers_are_not():
    values = ["=1+1", "-007", "+", "@A1", " =x", "\t1", "-1.5", -1.5, 2, None, float("nan")]
    rows = list(csv.reader(io.StringIO(writer.csv_text(["=a"], [values]))))
    assert rows == [
        ["'=a"],
        ["'=1+1", "'-007", "'+", "'@A1", "' =x", "'\t1", "-1.5", "-1.5", "2", "", ""],
    ]
    assert writer.csv_text(["a"], [["=1"]], guard_formulas=False) == "a\n=1\n"


@given(st.lists(st.text("=+-@'\";.0a é", min_size=1).map(str.strip).filter(bool), min_size=1))
def test_text_is_read_back_as_it_was(tmp_path, labels):
    labels = [*labels, "=1+1", "-007", "+", "'=1", "NA", "a,\r\nb,,"]
    path = tmp_path / "out.csv"
    text = writer.csv_text(["n", "id"], enumerate(labels))
    writer.write_atomically(path, text, overwrite=True)
    assert tk.read_table(path, text="id")["id"].tolist() == labels


def test_awkward_labels_are_read_back_without_options(tmp_path):
    rows = [["-007", "+", "NA", -1.5], ["12", "-", "1", 2.0], ["=1+1", "+", "2", 0.25]]
    (tmp_path / "out.csv").write_text(writer.csv_text(["id", "arm", "site", "y"], rows))
    assert tk.read_table(tmp_path / "out.csv").to_numpy().tolist() == rows


def test_a_ledger_is_never_replaced(tmp_path):
    path = tmp_path / "trial.db"
    tk.Ledger.create(path, tk.SimpleRandomization(), levels={}).close()
    with pytest.raises(tk.TrialkitError, match="never replaced"):
        writer.write_atomically(path, "text", overwrite=True)
    assert path.read_bytes().startswith(b"SQLite")


@pytest.mark.parametrize("ids", [["1e3", "1000"], ["1.0", "1"], ["1.1", "1.10"], ["1.000", "2.5"]])
def test_ids_that_look_like_numbers_are_read_back_as_they_were(tmp_path, ids):
    (tmp_path / "out.csv").write_text(
        writer.csv_text(["id", "y"], zip(ids, [1.0, 2.5], strict=True))
    )
    assert tk.read_table(tmp_path / "out.csv").to_dict("list") == {"id": ids, "y": [1, 2.5]}


def test_only_text_beyond_ascii_is_marked_for_excel():
    assert writer.for_spreadsheets("Bern") == b"Bern"
    assert writer.for_spreadsheets("Zürich") == b"\xef\xbb\xbfZ\xc3\xbcrich"
