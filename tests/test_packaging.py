"""The package works away from the checkout, however it was installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def call(*arguments, **options):
    done = subprocess.run([str(part) for part in arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def built(kind, folder):
    call(sys.executable, "-m", "build", "--no-isolation", f"--{kind}", "--outdir", folder, ROOT)
    return next(folder.iterdir())


@pytest.mark.parametrize("origin", ["wheel", "sdist", "git"])
def test_an_install_has_its_grammar_models_and_messages(origin, tmp_path):
    if origin == "git" and not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    package = f"git+{ROOT.as_uri()}" if origin == "git" else built(origin, tmp_path / "dist")
    site = tmp_path / "site"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, package)
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert call(sys.executable, "-c", "import epidsl; print(epidsl.__file__)", **away).startswith(str(site))
    assert "events" in call(sys.executable, "-m", "epidsl", "run", "sir", **away)
    assert "mass action" in call(sys.executable, "-m", "epidsl", "explain", "E0401", **away)
