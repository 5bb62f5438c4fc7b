import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import tracemalloc
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

import trialkit as tk
from trialkit.errors import FileError

TEXT = b"id;y\n007;1,5\n"


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def feather():
    table, buffer = pa.table({"y": [1]}), io.BytesIO()
    with pa.ipc.new_file(buffer, table.schema) as writer:
        writer.write(table)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": lambda data: zipped({"a/": "", "a/t.csv": data, "__MACOSX/._t": "", "README.txt": ""}),
}


@pytest.mark.parametrize("kind", PACKERS)
def test_compressed_text(tmp_path, listed, kind):
    path = tmp_path / "misnamed.csv"
    path.write_bytes(PACKERS[kind](TEXT))
    assert listed(tk.read_table(path)) == {"id": ["007"], "y": [1.5]}
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(FileError, match="cut short"):
        tk.read_table(path)


@pytest.mark.parametrize("name", ["far_date.xpt", "typo_date.dta", "trial.rds", "dataset.json"])
@pytest.mark.parametrize("kind", ["gz", "zip"])
def test_any_format_may_be_compressed(tmp_path, files, name, kind):
    data = (files / name).read_bytes()
    path = tmp_path / f"{name}.{kind}"
    path.write_bytes(gzip.compress(data) if kind == "gz" else zipped({name: data}))
    pd.testing.assert_frame_equal(tk.read_table(path), tk.read_table(files / name))


@pytest.mark.parametrize("kind", PACKERS)
def test_a_bomb_is_refused_without_being_kept(tmp_path, kind):
    size = 2**26 + 2**20
    # Streams may be joined end to end, which is quicker than packing so much.
    data = PACKERS[kind](bytes(size)) if kind == "zip" else PACKERS[kind](bytes(2**20)) * 65
    (tmp_path / "data.rds").write_bytes(data)
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match="unpacks to more than 64 MiB"):
            tk.read_table(tmp_path / "data.rds")
        assert tracemalloc.get_traced_memory()[1] < size / 4
    finally:
        tracemalloc.stop()


COMPOUND = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504)
FOREIGN = {
    "a PDF": b"%PDF-1.7\n",
    "a Word document": zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    "is a Word": COMPOUND + "WordDocument\0".encode("utf-16-le"),
    "Office file with a password": COMPOUND + "EncryptedPackage\0".encode("utf-16-le"),
    "OpenDocument": zipped({"mimetype": "", "content.xml": ""}),
    "xlsb": zipped({"xl/workbook.bin": ""}),
    "Feather": feather(),
    "SQLite": b"SQLite format 3\0\x10\0",
    "HDF5": b"\x89HDF\r\n\x1a\n\0",
    "pickle": pickle.dumps({"y": [1]}),
    "CPORT": b"**COMPRESSED** " * 5,
    "7z": b"7z\xbc\xaf\x27\x1c\0",
    "zstd": b"\x28\xb5\x2f\xfd\0",
    "an image": b"\x89PNG\r\n\x1a\n\0",
    "holds a tar archive": gzip.compress(tarfile.TarInfo("a.csv").tobuf()),
    "zip archive of 'a.csv', 'b.csv'": zipped({"a.csv": TEXT, "b.csv": TEXT}),
    "archive within an archive": gzip.compress(gzip.compress(gzip.compress(TEXT))),
}


@pytest.mark.parametrize("name", ["data.csv", "data.xlsx", "data.xpt"])
@pytest.mark.parametrize("what", FOREIGN)
def test_another_format_is_named(tmp_path, what, name):
    (tmp_path / name).write_bytes(FOREIGN[what])
    with pytest.raises(FileError) as caught:
        tk.read_table(tmp_path / name)
    message = str(caught.value).replace(str(tmp_path), "")
    assert what in message
    assert "damaged" not in message


@pytest.mark.parametrize("name", ["BMI", "BZh1", "[id]", "{id}", "A", "X", "RDX2 dose", "x"])
def test_a_header_is_not_taken_for_a_signature(read, name):
    assert read(f"{name}\n2\n3\n") == {name: [2, 3]}
