import os
from pathlib import Path

import pytest

import epidsl
from epidsl.diagnostics.errors import FileError
from epidsl.io import text

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs pipes and devices")


def read(tmp_path, data):
    path = tmp_path / "m.epi"
    path.write_bytes(data)
    return text.read_text(path)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_unicode_with_or_without_a_mark(tmp_path, encoding, mark):
    assert read(tmp_path, f"{mark}β = 1\r\nСприйнятливі".encode(encoding)) == "β = 1\nСприйнятливі"


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ("β = 1", "utf-32"),
        ("bébé,1\nGröße – 2 × 3", "cp1252"),
        ("Вік,1\nдіти,2\nчоловіки,3", "cp1251"),
    ],
)
def test_other_encodings(tmp_path, content, encoding):
    assert read(tmp_path, content.encode(encoding)) == content


def test_clean_text():
    assert text.clean_text("\ufeffe\u0301\r\nb\rc\u2028d") == "é\nb\nc\nd"


@pytest.mark.parametrize(
    "word",
    [
        *("mały".encode("cp1250"), "παιδιά".encode("cp1253"), "bébé".encode("mac-roman"), "子供".encode("shift-jis")),
        *("é ".encode() + "é".encode("cp1252"), "é é".encode()[:-1], b"a\x1b[2J", "a\x9b".encode()),
    ],
)
def test_what_cannot_be_read_is_harmless_in_a_comment_and_refused_in_a_name(tmp_path, word):
    path = tmp_path / "m.epi"
    path.write_bytes(b"var x # " + word + b"\n")
    assert epidsl.load(path).text.startswith("var x #")
    for line in (b"var " + word, b'index a in {"' + word + b'"}'):
        path.write_bytes(b"var x\n" + line)
        with pytest.raises(epidsl.ModelError, match=r"(?s)m.epi:2:.*encoding is unclear"):
            epidsl.load(path)


def test_xml_is_read_in_the_encoding_that_it_declares(tmp_path):
    content = '<?xml version="1.0" encoding="windows-1250"?><a>mały</a>'
    assert read(tmp_path, content.encode("cp1250")) == content


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a\nb".encode("utf-16")[:-1], "line 2.*not valid UTF-16"),
        (b"PK\x03\x04\x14\x00\x00\x00", "zip archive"),
        (rb"{\rtf1 var x}", "RTF"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00", "zero bytes"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, data)


@pytest.mark.parametrize(("name", "message"), [("no.epi", "does not exist"), ("", "folder"), ("a\0", "file name")])
def test_paths_that_name_no_file(tmp_path, name, message):
    with pytest.raises(FileError, match=message):
        text.read_text(tmp_path / name)


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MOST_MEGABYTES", 1)
    with pytest.raises(FileError, match="larger than 1 MB"):
        read(tmp_path, b"a" * (2**20 + 1))


@posix_only
def test_pipe_is_read():
    reader, writer = os.pipe()
    os.write(writer, b"param k\r\n")
    os.close(writer)
    assert text.read_text(Path(f"/dev/fd/{reader}")) == "param k\n"
    os.close(reader)


@posix_only
def test_files_that_could_hang_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(FileError, match="nothing was written"):
        text.read_text(tmp_path / "pipe")
    with pytest.raises(FileError, match="device"):
        text.read_text(Path(os.devnull))
