import pytest

import trialkit as tk
from trialkit.errors import DataError, FileError
from trialkit.tables import limits
from trialkit.tables.frames import encode_levels
from trialkit.tables.parsing.decoding import read_text

SETTINGS = '[levels]\nsite = ["Zürich", "São Paulo"]\n'


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        ("", "utf-8"),
        ("", "utf-16-le"),
        ("", "utf-16-be"),
        *(("\ufeff", name) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")),
    ],
)
def test_settings_as_notepad_saves_them(tmp_path, mark, encoding, end):
    (tmp_path / "trial.toml").write_bytes((mark + SETTINGS.replace("\n", end)).encode(encoding))
    assert read_text(tmp_path / "trial.toml") == SETTINGS


def test_ansi_is_read_with_a_warning_that_shows_the_result(tmp_path):
    (tmp_path / "trial.toml").write_bytes(SETTINGS.encode("cp1252"))
    with pytest.warns(tk.TrialkitWarning, match="Windows-1252.*Zürich"):
        assert read_text(tmp_path / "trial.toml") == SETTINGS


@pytest.mark.parametrize(
    ("site", "encoding"),
    [("Москва", "cp1251"), ("Białystok", "cp1250"), ("哈尔滨", "gbk"), ("サイト", "cp932")],
)
def test_another_code_page_must_be_named(tmp_path, site, encoding):
    path = tmp_path / "data.csv"
    path.write_bytes(f"id,site\n1,{site}\n".encode(encoding))
    with pytest.warns(tk.TrialkitWarning, match=r"Line 2 .*encoding="):
        frame = tk.read_table(path)
    assert frame["id"].tolist() == [1]
    with pytest.raises(DataError, match=r"'site' has .* in row 0, .*option encoding"):
        encode_levels(frame["site"])
    with pytest.raises(FileError, match=r"Line 2 .*save the file as UTF-8"):
        read_text(path)
    assert tk.read_table(path, encoding=encoding)["site"].tolist() == [site]


def test_two_encodings_in_one_file_do_not_split_a_level(tmp_path):
    (tmp_path / "data.csv").write_bytes("site\nZürich\n".encode() + "Zürich\n".encode("cp1252"))
    with pytest.warns(tk.TrialkitWarning, match="Line 3"):
        frame = tk.read_table(tmp_path / "data.csv")
    with pytest.raises(DataError, match=r"in row 1, .*encoding"):
        encode_levels(frame["site"])


def test_an_encoding_may_not_contradict_the_mark(tmp_path):
    (tmp_path / "data.csv").write_bytes("site\nZürich\n".encode("utf-16"))
    assert tk.read_table(tmp_path / "data.csv", encoding="UTF-16")["site"].tolist() == ["Zürich"]
    with pytest.raises(FileError, match="marked as utf-16"):
        tk.read_table(tmp_path / "data.csv", encoding="cp1252")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent", "no file"),
        ("data\new", "with / in place of"),
        (".", "a folder"),
        ("huge", "limit is 4 MiB"),
        ("binary", "NUL"),
    ],
)
def test_what_is_not_settings_is_refused(tmp_path, name, cause):
    (tmp_path / "huge").write_bytes(b" " * (limits.MOST_SETTINGS_BYTES + 1))
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    with pytest.raises(FileError, match=cause):
        read_text(tmp_path / name)


@pytest.mark.parametrize("note", ["„groß“", "CAFÉ’S", "«\xa0été\xa0»"])
def test_quotation_marks_are_not_taken_for_utf8(tmp_path, note):
    (tmp_path / "data.csv").write_bytes(f"site,note\nZürich,{note}\n".encode("cp1252"))
    with pytest.warns(tk.TrialkitWarning, match="Windows-1252"):
        assert tk.read_table(tmp_path / "data.csv")["note"].tolist() == [note]
