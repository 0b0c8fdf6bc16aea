"""Finding the file that a name stands for, though it was typed on another system."""

import os
import re
from pathlib import Path

from epidsl.io.cells import tidy
from epidsl.io.text import clean_text

_WITH_SHEET = re.compile(r"(.*?\.xls[xm])#(.+)", re.IGNORECASE)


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
            twins = [part] if os.path.exists(found / part) else [it for it in os.listdir(found) if _same(it, part)]
        except OSError:
            return path
        if len(twins) != 1:
            return path
        found /= twins[0]
    return found


def _same(a: str, b: str) -> bool:
    return tidy(clean_text(a)).casefold() == tidy(clean_text(b)).casefold()
