"""Runs the benchmarks, and rewrites their sections of docs/performance.md."""

import argparse
import os
import platform
import re
import subprocess
import sys
import time
from importlib import import_module, metadata
from pathlib import Path

import peers
import race
from apart import Apart, NoAnswer
from measure import Row, processor, rows_table

_HERE = Path(__file__).parent
_PAGE = _HERE.parent / "docs" / "performance.md"
_SECONDS_A_SCRIPT = 600


def main() -> int:
    scripts = sorted(path.stem for path in _HERE.glob("*.py") if re.search(r"^def rows\(", path.read_text(), re.M))
    known = ["race", *scripts]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(known)} (default: all)")
    sections = parser.parse_args().sections or known
    if unknown := set(sections) - set(known):
        parser.error(f"there is no section {', '.join(unknown)}; choose from {', '.join(known)}")
    # This checkout is what is measured, here and in every process that is started.
    sys.path.insert(1, str(_HERE.parent))
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_HERE.parent), os.environ.get("PYTHONPATH")]))
    _install_peers()
    failed = False
    for name in sections:
        began = time.perf_counter()
        try:
            text = race.section(_PAGE.with_suffix(".svg")) if name == "race" else _script(name)
        except NoAnswer as reason:
            text, failed = f"**Not measured** ({reason}).", True
        _rewrite(name, f"{text}\n\n{_machine(name == 'race')}")
        print(f"{name}, {time.perf_counter() - began:.0f} s\n\n{text}\n", flush=True)
    return int(failed)


def _install_peers() -> None:
    if missing := [name for name in peers.PACKAGES if not any(metadata.distributions(name=name))]:
        subprocess.run([sys.executable, "-m", "pip", "install", *missing], check=True)


def _script(name: str) -> str:
    with Apart() as process:
        return rows_table(process.call(_rows, name, limit=_SECONDS_A_SCRIPT))


def _rows(name: str) -> list[Row]:
    return import_module(name).rows()


def _machine(with_peers: bool) -> str:
    from epidsl import __version__

    packages = ["numba", *(peers.PACKAGES[:4] if with_peers else ())]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    hardware = f"{processor()}, {os.cpu_count()} logical cores, {platform.system()}"
    return f"Measured on {hardware}; Python {platform.python_version()}, epidsl {__version__}, {versions}."


def _rewrite(name: str, text: str) -> None:
    """A script that the page does not know yet gets a section at its end."""
    page, opening, closing = _PAGE.read_text(encoding="utf-8"), f"<!-- {name} -->\n", f"<!-- end of {name} -->\n"
    if opening not in page:
        page += f"\n## `{name}`\n\n{opening}{closing}"
    before, after = page.partition(opening)[0], page.partition(closing)[2]
    _PAGE.write_text(f"{before}{opening}\n{text}\n\n{closing}{after}", encoding="utf-8")


if __name__ == "__main__":
    sys.exit(main())
