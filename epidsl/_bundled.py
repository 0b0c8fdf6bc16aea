"""The grammar and the models that ship with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parent


def folder(name: str) -> Path:
    """`grammars` or `models`: inside the package once installed, beside it in a checkout."""
    installed = _PACKAGE / "_data" / name
    return installed if installed.is_dir() else _PACKAGE.parent / name


def models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder("models").glob("*.epi"))}
