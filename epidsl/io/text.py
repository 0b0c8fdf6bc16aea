"""Reading a text file, in whichever encoding it was saved."""

import codecs
import os
import re
import stat
import unicodedata
from pathlib import Path

from epidsl.diagnostics.errors import FileError

MAX_MEGABYTES = 64

_SAVE_AS_UTF8 = "save it as UTF-8 text"
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_ENCODING_OF_MARK = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_LINE_END = re.compile("\r\r\n|\r\n|[\r\x85\u2028\u2029]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_DOS_END_OF_FILE = "\x1a"
_NON_ASCII_BYTES = re.compile(rb"[\x80-\xff]+")
_CYRILLIC_WORD = re.compile("[Ѐ-ӿ]{3,}")
_CYRILLIC_VOWEL = re.compile("[аеёиоуыэюяєії]", re.IGNORECASE)
_PUNCTUATION = "\xa0–—‘’“”„…•°±×·€£§©®«»²µ№"
# Text from another code page shows as stray symbols, as runs of accents or as capitals inside words.
_NOT_WESTERN = re.compile(f"[^\0-\x7fÀ-ÿŒœŠšŽžŸªº{_PUNCTUATION}]|[À-ÿ]{{3}}|[a-z][À-ÖØ-ÞŒŠŽŸ]")
_NOT_CYRILLIC = re.compile(f"[^\0-\x7fЀ-ӿ{_PUNCTUATION}]")


def read_text(path: Path) -> str:
    """The text of a file or a pipe, cleaned by `clean_text`."""
    text = _decode(_read_bytes(path), path).rstrip(_DOS_END_OF_FILE)
    if control := _CONTROL.search(text):
        line = _line_after(text[: control.start()])
        raise FileError(f"{path} is not text: line {line} holds the control code {ord(control[0])}", _SAVE_AS_UTF8)
    return clean_text(text)


def clean_text(text: str) -> str:
    """The text without a byte-order mark, with one kind of line end and one spelling of each accent."""
    return unicodedata.normalize("NFC", _LINE_END.sub("\n", text.lstrip("\ufeff")))


def _read_bytes(path: Path) -> bytes:
    limit = MAX_MEGABYTES * 2**20
    try:
        is_pipe = _is_pipe(path)
        with open(path, "rb", opener=_open_pipe if is_pipe else None) as file:
            data = file.read(limit + 1)
    except (FileNotFoundError, NotADirectoryError):
        raise FileError(f"{path} does not exist", "check the name and the folder") from None
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror}", "check the name and the permissions") from None
    except ValueError:
        raise FileError(f"{str(path)!r} is not a possible file name", "check the name") from None
    if len(data) > limit:
        raise FileError(f"{path} is larger than {MAX_MEGABYTES} MB", "check that it is the right file")
    if is_pipe and not data:
        raise FileError(f"{path} is a pipe that nothing was written to", "write to it first, or name a file")
    return data


def _is_pipe(path: Path) -> bool:
    """Whether the path is a pipe rather than a regular file; anything else is refused."""
    mode = path.stat().st_mode
    if stat.S_ISDIR(mode):
        raise FileError(f"{path} is a folder", "name a file in it")
    if not (stat.S_ISREG(mode) or stat.S_ISFIFO(mode)):
        raise FileError(f"{path} is a device or a socket, not a file", "name a regular file")
    return stat.S_ISFIFO(mode)


def _open_pipe(name: str, flags: int) -> int:
    # A plain open would wait for ever on a named pipe that has no writer.
    descriptor = os.open(name, flags | getattr(os, "O_NONBLOCK", 0))
    if os.name == "posix":
        os.set_blocking(descriptor, True)
    return descriptor


def _decode(data: bytes, path: Path) -> str:
    encoding = _evident_encoding(data, path)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = _line_after(data[: error.start].decode(error.encoding, "replace"))
    if encoding:
        raise FileError(f"{path}, line {line}: the text is not valid {encoding.upper()}", _SAVE_AS_UTF8)
    # A name spelled in two encodings would silently become two names.
    if any(map(_is_utf8, _NON_ASCII_BYTES.findall(data))):
        raise FileError(f"{path}, line {line}: UTF-8 is mixed with another encoding", "retype the line's accents")
    return _decode_code_page(data, path)


def _evident_encoding(data: bytes, path: Path) -> str | None:
    for mark, encoding in _ENCODING_OF_MARK.items():
        if data.startswith(mark):
            return encoding
    if 0 not in data:
        return None
    # In UTF-16 every digit, space and line end has a zero byte, always on the same side.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if len(data) % 2 or max(even, odd) < max(len(data) / 20, 4 * min(even, odd)):
        raise FileError(f"{path} is not text: it holds zero bytes", _SAVE_AS_UTF8)
    return "utf-16-be" if even > odd else "utf-16-le"


def _is_utf8(data: bytes) -> bool:
    return "\ufffd" not in data.decode("utf-8", "replace")


def _decode_code_page(data: bytes, path: Path) -> str:
    """Both code pages keep ASCII and give each other byte its own character, so numbers and distinct names survive."""
    text, misfit = data.decode("cp1251", "replace"), _NOT_CYRILLIC
    if not _reads_as_cyrillic(text):
        text, misfit = data.decode("cp1252", "replace"), _NOT_WESTERN
    if stray := misfit.search(text):
        line = _line_after(text[: stray.start()])
        raise FileError(f"{path}, line {line}: the text is not UTF-8, and its encoding is unclear", _SAVE_AS_UTF8)
    return text


def _reads_as_cyrillic(text: str) -> bool:
    words = _CYRILLIC_WORD.findall(text)
    plausible = [word for word in words if _CYRILLIC_VOWEL.search(word) and (word[1:].islower() or word.isupper())]
    return len(plausible) > 0.7 * len(words)


def _line_after(text: str) -> int:
    return _LINE_END.sub("\n", text).count("\n") + 1
