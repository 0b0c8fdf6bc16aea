"""Every command, with Greek names in a Cyrillic folder, in a process that knows only ASCII."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

MODEL = """
time 0..4 день
index α in labels("вік é.csv")
param β = 0.5 in 0..2, γ = 0.2, N[α] = table("вік é.csv")
compartment Σ[α] = N[α] - 5, Ι[α] = 5
λ: Σ -> Ι @ β * sum(Ι) / 1000
Ι -> Σ @ γ
data випадки ~ Poisson(incidence(λ))
scenario μάσκα { β = 0.3 }
"""
QUICK = [
    "check {model} --scenario μάσκα --set γ=0.1",
    "show ode {model} --format python",
    "run {model} --method ode --set N[діти]=205 --vars Σ[діти] --times 0,1 --out {folder}/вихід.csv",
]
SLOW = [
    "stability {model} --scan β=0..1 --out {folder}/звіт.md",
    "sweep {model} --method ode --vary β=0.1,0.2 --metric κορυφή=max(Ι[діти]) --out -",
    "fit {model} {folder}/дані.csv --estimate β --starts 1 --plot {folder}/графік.svg",
    "convert {model} -",
]
# One process serves all commands, and gets their words as Python would from its command line.
DRIVER = """
import json, os, sys
from epidsl.cli.commands import main
assert sys.getfilesystemencoding() == "ascii"
sys.exit(max(main([os.fsdecode(word.encode()) for word in words]) for words in json.load(sys.stdin)))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere file names are Unicode in any locale")
@pytest.mark.parametrize("commands", [QUICK, pytest.param(QUICK + SLOW, marks=pytest.mark.slow)], ids=["quick", "all"])
def test_an_ascii_locale_changes_nothing(commands, tmp_path):
    folder = tmp_path / "мої моделі"
    folder.mkdir()
    files = {"м.epi": MODEL, "вік e\u0301.csv": "α,N\nдіти,300\nінші,700", "дані.csv": "t,випадки\n1,3\n2,5\n3,4"}
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    words = [shlex.split(it.format(model="'мої моделі'/м.epi", folder="'мої моделі'")) for it in commands]
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        [sys.executable, "-c", DRIVER],
        input=json.dumps(words).encode(),
        capture_output=True,
        cwd=tmp_path,
        env=os.environ | locale | {"PYTHONPATH": str(Path(__file__).parents[2])},
    )
    assert done.returncode == 0, done.stderr.decode()
    assert "\nβ = 0.5\n" in done.stdout.decode()
    assert (folder / "вихід.csv").read_text(encoding="utf-8").startswith("run,t,Σ[діти]\n0,0,200\n")
