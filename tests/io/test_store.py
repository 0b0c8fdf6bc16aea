import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from epidsl.io import store


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIDSL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def kept(folder, name, content):
    before = set(folder.glob("*"))
    store.keep(name, content)
    (path,) = set(folder.glob("*")) - before
    return path


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_any_flipped_byte_and_any_truncation_is_noticed_and_mended(folder):
    path = kept(folder, "a", b"machine code")
    whole = path.read_bytes()
    for place in range(len(whole)):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            assert store.fetch("a") is None
    store.keep("a", b"machine code")
    assert store.fetch("a") == b"machine code"


def test_one_entry_cannot_pass_for_another(folder):
    kept(folder, "a", b"1").replace(kept(folder, "b", b"2"))
    assert store.fetch("a") is store.fetch("b") is None


@pytest.mark.parametrize("make", [os.mkfifo, os.mkdir, lambda path: os.symlink("/dev/zero", path)])
def test_something_else_in_the_place_of_an_entry_is_passed_over(folder, make):
    path = kept(folder, "a", b"1")
    path.unlink()
    make(path)
    assert store.fetch("a") is None
    store.keep("a", b"1")
    assert store.fetch("a") == (None if make is os.mkdir else b"1")


def test_an_entry_that_others_could_have_written_is_not_used(folder):
    path = kept(folder, "a", b"1")
    path.chmod(0o620)
    assert store.fetch("a") is None
    store.keep("a", b"1")
    assert (store.fetch("a"), mode(path)) == (b"1", 0o600)


@pytest.mark.skipif(os.geteuid() != 0, reason="only the superuser can give a file away")
def test_an_entry_of_another_user_is_not_used(folder):
    os.chown(kept(folder, "a", b"1"), 12345, -1)
    assert store.fetch("a") is None


@pytest.mark.parametrize(("others", "expected"), [([], 0o700), (["notes.txt"], 0o777)])
def test_an_open_folder_is_closed_unless_it_has_other_uses(folder, others, expected):
    folder.mkdir()
    folder.chmod(0o777)
    for name in others:
        (folder / name).touch()
    assert (mode(kept(folder, "a", b"1")), mode(folder)) == (0o600, expected)


def test_the_entries_that_were_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    for age, name in enumerate("cba"):
        os.utime(kept(folder, name, bytes(1000)), (1e9 - age, 1e9 - age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    os.utime(folder / "notes.txt", (0, 0))
    store.fetch("a")
    store.keep("d", bytes(1000))
    assert [name for name in "abcd" if store.fetch(name)] == ["a", "c", "d"]
    assert (folder / "notes.txt").exists()


def test_a_reader_sees_a_whole_entry_while_others_write_it(folder):
    contents = [bytes([number]) * 100_000 for number in range(4)]

    def churn(content):
        return {store.keep("a", content) or store.fetch("a") for _ in range(10)}

    with ThreadPoolExecutor(4) as pool:
        assert set().union(*pool.map(churn, contents)) <= set(contents)
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_cannot_be_made_keeps_nothing(folder):
    folder.touch()
    store.keep("a", b"1")
    assert store.fetch("a") is None


def test_a_user_without_a_home_gets_no_folder_in_the_working_directory(here, monkeypatch):
    for name in ("EPIDSL_CACHE", "XDG_CACHE_HOME", "HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    store.keep("a", b"1")
    assert (store.fetch("a"), list(here.iterdir())) == (None, [])
