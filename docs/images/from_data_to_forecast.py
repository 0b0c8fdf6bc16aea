"""Runs the commands of from-data-to-forecast.md, and makes its pictures and the output that it shows."""

import contextlib
import io
import re
import shlex
import tempfile
from pathlib import Path

from PIL import Image

from epidsl.cli.commands import main

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "from-data-to-forecast.md"
PICTURES = {
    "fit.png": "forecast-fit.png",
    "posterior.png": "forecast-posterior.png",
    "forecast.png": "forecast-bands.png",
}
WIDTH, COLOURS = 840, 64


def rerun(block: re.Match[str]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(shlex.split(block[1].replace("\\\n", " "))) == 0
    output = f"\n```text\n{printed.getvalue().rstrip()}\n```\n" if block[2] else ""
    return f"```sh\nepidsl {block[1]}```\n{output}"


page = PAGE.read_text(encoding="utf-8")
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    for opening, name in (("csv cases.csv", "cases.csv"), ("epi", "town.epi")):
        Path(name).write_text(page.split(f"```{opening}\n")[1].split("```")[0], encoding="utf-8")
    page = re.sub(r"```sh\nepidsl ([^`]*)```\n(\n```text\n[^`]*```\n)?", rerun, page)
    for made, name in PICTURES.items():
        picture = Image.open(made).convert("RGB")
        picture.thumbnail((WIDTH, 4 * WIDTH))
        picture.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(HERE / name, optimize=True)
PAGE.write_text(page, encoding="utf-8")
