import json
import os
import re
import shutil
import subprocess
from functools import cache
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import pytest
import sympy

import epidsl
from epidsl.report.equations.document import Formula, Statement
from epidsl.report.stability.layout import Layout
from epidsl.report.stability.page import as_fragment
from epidsl.report.stability.report import make_report
from epidsl.report.stability.sections import compose
from epidsl.report.stability.text import as_text
from epidsl.symbolic.shorthand import Shorthand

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


@pytest.mark.slow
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


def published(name):
    return report_of((Path(__file__).parents[1] / "analysis/published" / f"{name}.epi").read_text(encoding="utf-8"))


LONG = ["legrand", *(pytest.param(name, marks=pytest.mark.slow) for name in ("chitnis2006", "covid14", "vdw_staged"))]


def test_the_terminal_gets_the_summary_and_print_the_whole(cli, here):
    (here / "model.epi").write_text(SYMBOLIC, encoding="utf-8")
    summary, whole = (cli("stability", "model.epi", "--budget", 0, *more).out for more in ([], ["--out", "-"]))
    assert "--out" in summary.splitlines()[-1]
    assert ("dS/dt" in summary, "dS/dt" in whole, "Contents" in whole) == (False, True, True)


def test_a_long_formula_is_split_into_parts_that_give_it_back():
    xs = sympy.symbols("x1:41")
    whole = sympy.Add(*(a * b / (a + 2) for a, b in pairwise(xs))) / sympy.sqrt(sympy.Add(*xs))
    first, *rest = (
        part for part in Layout(Shorthand()).fitted([Formula([sympy.Symbol("y"), whole])]) if isinstance(part, Formula)
    )
    assert rest
    assert all(len(as_text([part]).splitlines()) <= 3 for part in (first, *rest))
    assert Shorthand(definitions=dict(part.sides for part in rest)).expanded(first.sides[1]) == whole


@pytest.mark.parametrize("name", LONG)
def test_no_formula_is_left_out_or_passes_three_lines(name):
    report = published(name)
    assert "too long" not in str(report)
    blocks = compose(report._findings, typeset=False)
    blocks += [part for block in blocks if isinstance(block, Statement) for part in (*block.claim, *block.proof)]
    assert max(len(as_text([block]).splitlines()) for block in blocks if isinstance(block, Formula)) <= 3


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("name", [None, *LONG])
def test_the_tex_compiles_and_nothing_overflows(tmp_path, name):
    (published(name) if name else report_of(ODD_NAMES, with_plots=True)).save(tmp_path / "report.tex")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "report.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stdout[-1500:]
    assert b"Overfull" not in done.stdout


def seen_in_a_browser(report, folder):
    page = folder / "report.html"
    report.save(page)
    text = page.read_text(encoding="utf-8")
    assert not re.search(r"""<script|<link|@import|src=|(href="|url\()[^#]""", text)
    probe = """<script>
      const box = (node) => node.getBoundingClientRect(), all = (what) => [...document.querySelectorAll(what)];
      document.title = JSON.stringify({
        stacked: all("mfrac").every((node) => box(node.children[0]).bottom <= box(node.children[1]).top),
        figures: all("figure > svg").filter((node) => box(node).width > 200).length,
        unknown: all("math").filter((node) => node.textContent.includes("\\\\")).length,
        overflow: all("html, .wide").filter((node) => node.scrollWidth > node.clientWidth + 1).length});
    </script>"""
    page.write_text(text.replace("</body>", f"{probe}</body>"), encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --window-size=1000,800 --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={folder / 'profile'}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300).stdout
    return json.loads(re.search("<title>(.*?)</title>", shown)[1])


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.parametrize("name", [None, *LONG])
def test_the_page_is_typeset_in_a_browser_and_nothing_overflows(tmp_path, name):
    seen = seen_in_a_browser(published(name) if name else report_of(ODD_NAMES, with_plots=True), tmp_path)
    figures = {None: 4, "legrand": 1}.get(name, 2)
    assert seen == {"stacked": True, "figures": figures, "unknown": 0, "overflow": 0}
