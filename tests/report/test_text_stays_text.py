"""A title, a label, a comment and a file's name that look like code or markup, in every output."""

import ast
import csv
import io
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from markdown_it import MarkdownIt

import epidsl

MARKUP = "=1+<blink>&lt;</style>[red]![a](b)$\\input{x}$%#^^5c_~|'''"
MODEL = f"""model "{MARKUP}"
time 0..2
index g in {{"{MARKUP}"}}
param b[g] = 0.3, _r = 0.1
compartment S = 0.9, I[g] = 0.1
S + I["{MARKUP}"] -> 2 I["{MARKUP}"] @ b["{MARKUP}"]  # {MARKUP}\x1b[2J
I -> S @ _r
data ill[g] ~ Normal(I[g], 0.1)
scenario __import__ {{ _r = 0.2 }}
"""
TIMED = MODEL.replace("I -> S @ _r", f'I["{MARKUP}"]|T -> S @ T + 1 / _r')
MEMBER = f'b["{MARKUP}"]'


def check_plain(text):
    assert all(it.isprintable() or it.isspace() for it in text)


def check_html(text):
    tags, words, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), words.append
    parser.feed(text)
    check_plain(text)
    assert "blink" not in tags
    assert "<blink>&lt;</style>[red]![a](b)$\\input{x}$" in "".join(words)


def check_svg(text):
    assert not [it for it in ElementTree.fromstring(text).iter() if it.tag.endswith("blink")]
    check_html(text)


def check_latex(text):
    check_plain(text)
    code = "\n".join(line for line in text.splitlines() if not line.startswith("%"))
    assert "blink" in code
    assert not re.search(r"\\input|\^\^|(?<!\\)%.*\S|(?<!\\)#\D", code)
    bare = re.sub(r"\\[\\{}$]", "", code)
    assert (bare.count("{"), bare.count("$") % 2) == (bare.count("}"), 0)


def check_markdown(text):
    check_plain(text)
    page = MarkdownIt("commonmark").enable("table").render(text)
    assert not re.search('<blink|<a |src="b"', page)
    assert "<h1>Stability: =1+&lt;blink&gt;&amp;lt;&lt;/style&gt;[red]![a](b)$\\input{x}$" in page


def check_python(text):
    check_plain(text)
    assert not [it for it in ast.walk(ast.parse(text)) if isinstance(it, ast.Call)]


def check_dot(text):
    check_plain(text)
    assert set(re.findall(r"</?(\w+)/?>", " ".join(re.findall(r"label=<(.*)>\]", text)))) <= {"sub", "sup", "br"}


def check_json(text):
    check_plain(text)
    assert json.loads(text)["model"] == MARKUP


@pytest.mark.parametrize("text", [pytest.param(MODEL, marks=pytest.mark.slow), TIMED], ids=["scanned", "stays"])
def test_reports(text, tmp_path):
    report = epidsl.parse(text).stability(budget=0, scan={MEMBER: (0.2, 0.4)} if text is MODEL else None)
    checks = {"txt": check_plain, "md": check_markdown, "tex": check_latex, "html": check_html, "json": check_json}
    for ending, check in checks.items():
        report.save(tmp_path / f"report.{ending}")
        check((tmp_path / f"report.{ending}").read_text(encoding="utf-8"))
    check_html(report._repr_html_())
    check_plain(repr(report))


@pytest.mark.parametrize(
    ("what", "form", "check"),
    [
        *((what, "text", check_plain) for what in ("ode", "jacobian")),
        *((what, "python", check_python) for what in ("ode", "jacobian")),
        *((what, "latex", check_latex) for what in ("ode", "jacobian", "diagram")),
        ("diagram", "svg", check_svg),
        ("diagram", "dot", check_dot),
    ],
)
def test_show(cli, here, what, form, check):
    (here / "model.epi").write_text(MODEL, encoding="utf-8")
    shown = cli("show", what, "model.epi", "--format", form)
    assert shown.status == 0
    check(shown.out)


def test_a_file_name_stands_for_a_missing_title(cli, here):
    name = "=a&b$\\q$[red]_%\x1b[2J.epi"
    (here / name).write_text(MODEL.partition("\n")[2], encoding="utf-8")
    shown = name.replace("\x1b", "\ufffd")
    assert shown in cli("check", name).out
    assert shown in cli("stability", name, "--budget", 0).out
    assert ElementTree.fromstring(cli("show", "diagram", name, "--format", "svg").out)[0].text == shown


def test_a_model_in_a_notebook():
    check_html(epidsl.parse(MODEL)._repr_html_())


def test_a_sweep(cli, here):
    (here / "model.epi").write_text(MODEL, encoding="utf-8")
    sweep = ["sweep", "model.epi", "--vary", f"{MEMBER}=0.2,0.3", "--metric", "r0"]
    table = cli(*sweep)
    check_plain(table.out + table.err)
    assert "[red]" in table.out
    assert cli(*sweep, "--out", "sweep.csv", "--plot", "sweep.svg").status == 0
    check_svg((here / "sweep.svg").read_text(encoding="utf-8"))
    head, *rows = csv.reader(io.StringIO((here / "sweep.csv").read_text(encoding="utf-8")))
    assert (head, len(rows)) == ([MEMBER, "run", "r0"], 2)


@pytest.mark.slow
def test_a_fit(cli, here):
    (here / "model.epi").write_text(MODEL, encoding="utf-8")
    with open(here / "$\\q$.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([["t", f'ill["{MARKUP}"]'], [1, 0.12], [2, 0.15]])
    done = cli("fit", "model.epi", "$\\q$.csv", "--estimate", MEMBER, "--plot", "fit.svg")
    assert done.status == 0, done.err
    check_plain(done.out + done.err)
    plot = (here / "fit.svg").read_text(encoding="utf-8")
    assert "fitted to $\\q$.csv" in "".join(ElementTree.fromstring(plot).itertext())
