from pathlib import Path

import pytest

import trialkit as tk


@pytest.fixture
def listed():
    """A frame as a dictionary of lists, with None for whatever is missing."""
    return lambda frame: frame.astype(object).where(frame.notna(), None).to_dict("list")


@pytest.fixture
def read(tmp_path, listed):
    """Save text as a file, and read it into a dictionary of lists."""

    def save_and_read(contents, /, **options):
        (tmp_path / "data.csv").write_bytes(contents.encode())
        return listed(tk.read_table(tmp_path / "data.csv", **options))

    return save_and_read


@pytest.fixture(scope="session")
def files():
    """The folder of small sample files."""
    return Path(__file__).with_name("files")
