import errno
import os
import stat

import pytest

from epidsl.diagnostics.errors import FileError
from epidsl.io.atomic import check_writable, whole_file


@pytest.fixture(params=["nameless drafts", "named drafts"])
def old(tmp_path, request, monkeypatch):
    if request.param == "named drafts":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    path = tmp_path / "a.csv"
    path.write_bytes(b"old")
    return path


def write(path, fault=None):
    with whole_file(path) as file:
        file.write(b"new")
        if fault:
            raise fault


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_checking_changes_nothing(old):
    check_writable(old)
    check_writable(old.with_name("b.csv"))
    assert contents(old.parent) == {"a.csv": b"old"}


def test_permissions_are_the_usual_or_the_old_ones(old):
    new = old.with_name("b" * 250)
    write(new)
    assert new.stat().st_mode == old.stat().st_mode
    old.chmod(0o640)
    write(old)
    assert stat.S_IMODE(old.stat().st_mode) == 0o640
    assert contents(old.parent) == {"a.csv": b"new", new.name: b"new"}


def test_an_interrupt_keeps_the_old_file(old):
    with pytest.raises(KeyboardInterrupt):
        write(old, KeyboardInterrupt())
    assert contents(old.parent) == {"a.csv": b"old"}


def test_a_full_disk_keeps_the_old_file(old):
    with pytest.raises(FileError, match=r"a\.csv': the disk is full"):
        write(old, OSError(errno.ENOSPC, "No space left on device"))
    assert contents(old.parent) == {"a.csv": b"old"}


def test_a_link_is_followed(old):
    link = old.with_name("link.csv")
    link.symlink_to(old.name)
    write(link)
    assert link.is_symlink()
    assert old.read_bytes() == b"new"


def test_a_pipe_is_written_in_place(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    check_writable(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(pipe)
        assert reader.read() == b"new"
    assert pipe.is_fifo()


def test_an_inherited_descriptor_is_appended_to(old):
    with old.open("ab") as file:
        write(f"/dev/fd/{file.fileno()}")
    assert old.read_bytes() == b"oldnew"


@pytest.mark.parametrize("attempt", [check_writable, write])
@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("missing/b.csv", "folder does not exist"),
        (".", "names a folder"),
        ("new/", "names a folder"),
        ("a.csv/b.csv", "not a folder"),
        ("", "not a file's name"),
        ("b" * 300, "too long"),
    ],
)
def test_refusals(attempt, path, cause, old, monkeypatch):
    monkeypatch.chdir(old.parent)
    with pytest.raises(FileError, match=cause):
        attempt(path)
    assert contents(old.parent) == {"a.csv": b"old"}


def test_a_read_only_file_is_refused(old, monkeypatch):
    # Mocked, because the superuser may write to anything.
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(FileError, match="no permission"):
        check_writable(old)
