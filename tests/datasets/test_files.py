"""What all the readers share, seen through the one for MSR-Action3D."""

import os

import numpy as np
import pytest

from asx_jax import datasets

NAME, TEXT = "a01_s01_e01_skeleton3D.txt", "0.5 -1 2.25 1\n" * 20


def write(path, content=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(TEXT.encode() if content is None else content)


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"\ufeff{TEXT}".encode(name)
            for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")
        ),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", " \n\t\n")),
        TEXT.replace(" ", "\N{NO-BREAK SPACE}").encode(),
        TEXT.encode() + b"\x1a",
        TEXT.encode("utf-16-le"),
        TEXT.replace(".", ",").replace(" ", ";").encode(),
    ],
    ids=["bom", "utf16le", "utf16be", "utf32", "crlf", "cr", "blanks", "nbsp", "dos", "bare", "de"],
)
def test_text_as_editors_save_it(tmp_path, content):
    write(tmp_path / NAME, content)
    (trial,) = datasets.read_msr_action3d(tmp_path)
    np.testing.assert_array_equal(trial.poses, [[[0.5, -1, 2.25]] * 20])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" \r\n", "is empty"),
        (TEXT.encode() + bytes(9), "NUL bytes"),
        (b"x y z confidence\n" + TEXT.encode(), "line 1: expected a finite number, found 'x'"),
        (b"\r\n" + TEXT.replace(".", ",", 1).encode(), "line 2: .*number, found '0,5'"),
        (TEXT.replace("2.25", "1e300").encode(), "line 1: expected a finite number"),
    ],
    ids=["empty", "binary", "header", "mixed marks", "too large"],
)
def test_text_that_cannot_be_read_says_why(tmp_path, content, message):
    write(tmp_path / NAME, content)
    with pytest.raises(ValueError, match=message):
        datasets.read_msr_action3d(tmp_path)


def test_files_are_found_through_links_and_beside_clutter(tmp_path):
    write(tmp_path / "disk [2]" / "deep" / NAME.upper())
    write(tmp_path / "data" / "__MACOSX" / f"._{NAME}", b"\0")
    write(tmp_path / "data" / ".ipynb_checkpoints" / NAME)
    (tmp_path / "data" / "link").symlink_to(tmp_path / "disk [2]")
    (tmp_path / "data" / "loop").symlink_to(tmp_path / "data")
    assert [t.name for t in datasets.read_msr_action3d(tmp_path / "data")] == ["a01_s01_e01"]


def test_a_second_copy_is_refused(tmp_path):
    write(tmp_path / NAME)
    write(tmp_path / "backup" / NAME)
    with pytest.raises(ValueError, match="name the same recording"):
        datasets.read_msr_action3d(tmp_path)


def test_a_folder_that_cannot_be_listed_is_reported(tmp_path, monkeypatch):
    write(tmp_path / NAME)
    (tmp_path / "locked").mkdir()
    scandir = os.scandir

    def refuse_locked(path):  # chmod would not stop a test that runs as root
        if os.path.basename(path) == "locked":
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refuse_locked)
    with pytest.warns(UserWarning, match="left out .*locked: Permission denied"):
        assert len(datasets.read_msr_action3d(tmp_path)) == 1


def test_a_path_that_is_no_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match="is not a folder"):
        datasets.read_msr_action3d(tmp_path / "absent")
    write(tmp_path / "skeletons.rar")
    with pytest.raises(NotADirectoryError, match="is not a folder"):
        datasets.read_msr_action3d(tmp_path / "skeletons.rar")
