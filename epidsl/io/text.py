"""Finds and reads a text file, in whichever encoding it was saved.

What cannot be read for sure becomes `UNREADABLE`. That does no harm in a comment, and is refused where it matters.
"""

import codecs
import os
import re
import stat
import unicodedata
from contextlib import suppress
from pathlib import Path

from epidsl.diagnostics.errors import FileError
from epidsl.io.cells import tidy

UNREADABLE = "\ufffd"
MEND_UNREADABLE = "the marked text is a control code, or is not UTF-8 and its encoding is unclear; save it as UTF-8"

_SAVE_AS_UTF8 = "save it as UTF-8 text"
_KIND_OF_START = {
    b"PK\x03\x04": "a zip archive, such as a Word, Excel or COMBINE file",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Office file, such as .xls or .doc",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "rich text (RTF)",
    b"%PDF-": "a PDF",
}
_XML_ENCODING = re.compile(rb"""\s*<\?xml\s[^>]{0,99}encoding\s*=\s*["']([\w.-]+)""")
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_ENCODING_OF_MARK = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_LINE_END = re.compile("\r\r\n|\r\n|[\r\x85\u2028\u2029]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f\x7f-\x9f]")
_SURROGATES = re.compile("[\ud800-\udfff]+")
_DOS_END_OF_FILE = "\x1a"
_NON_ASCII_BYTES = re.compile(rb"[\x80-\xff]+")
_CYRILLIC_WORD = re.compile("[Ѐ-ӿ]{3,}")
_CYRILLIC_VOWEL = re.compile("[аеёиоуыэюяєії]", re.IGNORECASE)
_PUNCTUATION = "\xa0–—‘’“”„…•°±×·€£§©®«»²µ№"
# Text from another code page shows as stray symbols, as runs of accents or as capitals inside words.
_NOT_WESTERN = re.compile(f"[^\0-\x7fÀ-ÿŒœŠšŽžŸªº{_PUNCTUATION}]|[À-ÿ]{{3}}|[a-z][À-ÖØ-ÞŒŠŽŸ]")
_NOT_CYRILLIC = re.compile(f"[^\0-\x7fЀ-ӿ{_PUNCTUATION}]")
MOST_MEGABYTES = 64
_WITH_SHEET = re.compile(r"(.*?\.xls[xm])#(.+)", re.IGNORECASE)


def read_text(path: Path) -> str:
    return decoded(read_bytes(path), str(path))


def decoded(data: bytes, name: str) -> str:
    """The text of a file, cleaned by `clean_text`."""
    for start, kind in _KIND_OF_START.items():
        if data.startswith(start):
            raise FileError(f"{name} is not plain text: it is {kind}", f"take out what it holds, and {_SAVE_AS_UTF8}")
    return clean_text(_decode(data, name).rstrip(_DOS_END_OF_FILE))


def clean_text(text: str) -> str:
    """The text without a byte-order mark or a control code, with one kind of line end and one spelling of accents."""
    lines = _LINE_END.sub("\n", as_typed(text).lstrip("\ufeff"))
    return unicodedata.normalize("NFC", _CONTROL.sub(UNREADABLE, lines))


def as_typed(text: str) -> str:
    """In an ASCII locale Python gives an argument or a file's name as escaped bytes. They are UTF-8 if anything."""
    return _SURROGATES.sub(lambda run: bytes(ord(c) & 0xFF | 0x80 for c in run[0]).decode(errors="replace"), text)


def _decode(data: bytes, name: str) -> str:
    encoding = _evident_encoding(data, name)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = _LINE_END.sub("\n", data[: error.start].decode(error.encoding, "replace")).count("\n") + 1
    if encoding not in (None, "utf-8"):
        raise FileError(f"{name}, line {line}: the text is not valid {encoding.upper()}", _SAVE_AS_UTF8)
    if declared := _XML_ENCODING.match(data):
        with suppress(LookupError, ValueError):
            return data.decode(declared[1].decode())
    # Where UTF-8 is mixed with a code page, a name that is spelled in both must not become two names.
    if encoding or any(_is_utf8(run[0]) for run in _NON_ASCII_BYTES.finditer(data)):
        return data.decode("utf-8", "replace")
    return _decode_code_page(data)


def _evident_encoding(data: bytes, name: str) -> str | None:
    for mark, encoding in _ENCODING_OF_MARK.items():
        if data.startswith(mark):
            return encoding
    if 0 not in data:
        return None
    # In UTF-16 every digit, space and line end has a zero byte, always on the same side.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if len(data) % 2 or max(even, odd) < max(len(data) / 20, 4 * min(even, odd)):
        raise FileError(f"{name} is not text: it holds zero bytes", _SAVE_AS_UTF8)
    return "utf-16-be" if even > odd else "utf-16-le"


def _is_utf8(data: bytes) -> bool:
    return UNREADABLE not in data.decode("utf-8", "replace")


def _decode_code_page(data: bytes) -> str:
    """Both code pages keep ASCII and give each other byte its own character, so numbers and distinct names survive."""
    text, misfit = data.decode("cp1251", "replace"), _NOT_CYRILLIC
    if not _reads_as_cyrillic(text):
        text, misfit = data.decode("cp1252", "replace"), _NOT_WESTERN
    return data.decode("ascii", "replace") if misfit.search(text) else text


def _reads_as_cyrillic(text: str) -> bool:
    words = _CYRILLIC_WORD.findall(text)
    plausible = [word for word in words if _CYRILLIC_VOWEL.search(word) and (word[1:].islower() or word.isupper())]
    return len(plausible) > 0.7 * len(words)


def read_bytes(path: Path) -> bytes:
    limit = MOST_MEGABYTES * 2**20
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
        raise FileError(f"{path} is larger than {MOST_MEGABYTES} MB", "check that it is the right file")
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


def locate(path: Path) -> tuple[Path, str | None]:
    """The file, and the sheet that `book.xlsx#Sheet` names. A path that fits no file comes back as it is."""
    if not os.path.exists(path) and (parts := _WITH_SHEET.fullmatch(str(path))):
        return _respelled(Path(parts[1])), parts[2]
    return _respelled(path), None


def _respelled(path: Path) -> Path:
    """Windows has backslashes and ignores letter case, macOS decomposes accents, and the C locale has only bytes."""
    if os.path.exists(path):
        return path
    found = Path()
    for part in Path(str(path).replace("\\", "/")).parts:
        try:
            twins = [part] if os.path.exists(found / part) else [one for one in os.listdir(found) if _same(one, part)]
        except OSError:
            return path
        if len(twins) != 1:
            return path
        found /= twins[0]
    return found


def _same(a: str, b: str) -> bool:
    return tidy(clean_text(a)).casefold() == tidy(clean_text(b)).casefold()
