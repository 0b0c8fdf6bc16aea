import json
import os
import re
import shutil
import subprocess
from functools import cache
from xml.etree import ElementTree

import pytest
import sympy

import epidsl
from epidsl.report.equations.document import Formula
from epidsl.report.stability.page import as_fragment
from epidsl.report.stability.report import make_report

ODD_NAMES = """model "Грип <b>&</b> 100% $x_1 {é} 流感"
index g in {"<5 & #1"}
param β = 0.3, lambda = 0.1, mu_1 = 0.01
compartment Сприйнятливі = 990, I[g] = 10, R
Сприйнятливі + I[g] -> 2 I[g] @ β / 1000
I[g] -> R @ lambda
R -> Сприйнятливі @ mu_1
"""
SYMBOLIC = "param beta, gamma, N\ncompartment S = N - 1, I = 1\nS + I -> 2 I @ beta / N\nI -> S @ gamma\n"


@cache
def report_of(text, with_plots=False):
    model = epidsl.parse(text)
    scan, region = ({"β": (0, 1)}, {"β": (0, 1), "lambda": (0.05, 0.5)}) if with_plots else (None, None)
    return make_report(model._network(None, None), None, scan, region, 120, None)


def test_formulas_and_conditions_can_be_pasted_into_the_model():
    report = report_of(ODD_NAMES, with_plots=True)
    assert report.r0 == report.r0.value == pytest.approx(3)

    def value(formula):
        return epidsl.parse(f"{ODD_NAMES}param pasted = {formula}")._network(None, None).constants.known("pasted", ())

    assert value(report.r0.formula) == pytest.approx(3)
    assert [it.verdict for it in report.equilibria] == ["unstable", "stable"]
    for it in report.equilibria:
        assert {name: value(formula) for name, formula in it.formulas.items()} == pytest.approx(it.state)
        assert all(value(f"if({condition}, 1, 0)") for condition in it.conditions) == (it.verdict == "stable")


def test_a_symbolic_report_is_strict_json(tmp_path):
    report = report_of(SYMBOLIC)
    report.save(tmp_path / "report.json")
    assert json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail) == report.to_dict()
    assert (report.r0.value, report.r0.formula) == (None, "beta/gamma")
    assert "exactly when R0 < 1" in " ".join(str(report).split())


def test_a_root_of_a_fraction_needs_no_sign_that_stretches():
    a, b = sympy.symbols("a b")
    formula = ElementTree.fromstring(as_fragment([Formula([sympy.sqrt(a / b)])]).partition("</style>")[2])
    (power,) = formula.iter("msup")
    assert ["".join(it.itertext()) for it in power] == ["(ab)", "1/2"]


def test_markup_in_names_stays_text(tmp_path):
    report = report_of(ODD_NAMES, with_plots=True)
    report.save(tmp_path / "report.md")
    for text in (report._repr_html_(), (tmp_path / "report.md").read_text(encoding="utf-8")):
        assert "<b>" not in text
        assert not re.search(r"(?<!\\)<5", text)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_tex_compiles(tmp_path):
    report_of(ODD_NAMES, with_plots=True).save(tmp_path / "report.tex")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "report.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stdout[-1500:]


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_is_typeset_in_a_browser_and_asks_for_nothing(tmp_path):
    page = tmp_path / "report.html"
    report_of(ODD_NAMES, with_plots=True).save(page)
    text = page.read_text(encoding="utf-8")
    assert not re.search(r"""<script|<link|@import|src=|(href="|url\()[^#]""", text)
    probe = """<script>
      const box = (it) => it.getBoundingClientRect(), all = (what) => [...document.querySelectorAll(what)];
      document.title = JSON.stringify({
        stacked: all("mfrac").map((it) => box(it.children[0]).bottom <= box(it.children[1]).top),
        figures: all("figure > svg").map((it) => box(it).width > 200),
        unknown: all("math").filter((it) => it.textContent.includes("\\\\")).length,
        overflow: document.documentElement.scrollWidth > innerWidth});
    </script>"""
    page.write_text(text.replace("</body>", f"{probe}</body>"), encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --dump-dom" + " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300).stdout
    seen = json.loads(re.search("<title>(.*?)</title>", shown)[1])
    assert set(seen.pop("stacked")) == {True}
    assert seen == {"figures": [True] * 3, "unknown": 0, "overflow": False}
