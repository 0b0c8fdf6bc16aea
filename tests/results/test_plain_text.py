"""A title or a label that looks like code comes out of each file as the text that it was."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import pytest

import epidsl

LABELS = ["=1+1", "@SUM(A1)", "-2,3", "$\\frac{$", "<i>&]]>", "[/red]", "{0}%s", "'''#\\"]
TITLE = "=cmd $x^$ <script> __import__('os') \x1b[2J\x9b"
SHOWN = TITLE.replace("\x1b", "\ufffd").replace("\x9b", "\ufffd")
COLUMNS = [f'X["{label}"]' for label in LABELS]


@pytest.fixture
def write(cli, here):
    labels = ", ".join(f'"{label}"' for label in LABELS)
    text = f'model "{TITLE}"  # {TITLE}\nindex a in {{{labels}}}\ncompartment X[a] = 1\nX -> 0 @ 1\ntime 0..1'
    Path("m.epi").write_text(text, encoding="utf-8")

    def call(flag, name):
        assert cli("run", "m.epi", "--method", "ode", flag, name).status == 0
        return name

    return call


@pytest.mark.parametrize("flag", ["--out", "--summary"])
def test_no_cell_of_a_csv_file_is_a_formula(write, flag):
    with open(write(flag, "a.csv"), encoding="utf-8") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert cells >= set(COLUMNS)
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells)


def test_parquet(write):
    table = pytest.importorskip("pyarrow.parquet").read_table(write("--out", "a.parquet"))
    assert (table.column_names[2:], table.schema.metadata[b"title"].decode()) == (COLUMNS, SHOWN)


def test_netcdf(write):
    dataset = pytest.importorskip("xarray").load_dataset(write("--out", "a.nc"))
    assert (dataset["a"].values.tolist(), dataset.attrs["title"]) == (LABELS, SHOWN)


def test_a_plot(write):
    texts = {it.text for it in ElementTree.parse(write("--plot", "a.svg")).findall(".//{*}text")}
    assert texts >= {*COLUMNS, SHOWN}


@pytest.mark.usefixtures("write")
def test_sbml_and_back(cli):
    libsbml = pytest.importorskip("libsbml")
    assert cli("convert", "m.epi", "a.xml").status == 0
    document = libsbml.readSBMLFromFile("a.xml")
    assert [it.getName() for it in document.getModel().getListOfSpecies()] == COLUMNS
    assert repr(epidsl.load("a.xml")) == repr(epidsl.load("m.epi")) == f"<epidsl.Model {SHOWN!r}>"


@pytest.mark.parametrize("line_end", ["&#10;", "&#13;", "&#x85;", "&#x2028;", "&amp;#10;"])
def test_nothing_in_an_sbml_file_becomes_a_statement(line_end, here):
    pytest.importorskip("libsbml")
    words = f"a&quot;”{line_end}var smuggled = 1{line_end}#"
    named = f'name="{words}"'
    notes = f'<notes><p xmlns="http://www.w3.org/1999/xhtml">{words}</p></notes>'
    math = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
    text = f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model {named}>{notes}
        <annotation><time xmlns="urn:epidsl:sbml:1" end="1" unit="{words}"/></annotation>
        <listOfParameters><parameter id="x" {named} value="1" constant="false">{notes}</parameter>
        <parameter id="idle" {named}>{notes}</parameter></listOfParameters>
        <listOfEvents><event {named}>{notes}<trigger>{math.format("<ci>x</ci>")}</trigger><listOfEventAssignments>
        <eventAssignment variable="x">{math.format("<cn>2</cn>")}</eventAssignment></listOfEventAssignments></event>
        </listOfEvents></model></sbml>"""
    Path("a.xml").write_text(text, encoding="utf-8")
    converted = epidsl.load("a.xml").text
    assert "smuggled" in converted
    assert not any(name.startswith("smuggled") for name in epidsl.parse(converted).run("ode").columns)


def test_a_message_that_quotes_a_file_cannot_steer_a_terminal(cli, here):
    Path("t.csv").write_text("a,value\nx,\x1b[31mred\x07\u202e", encoding="utf-8")
    Path("m\x1b.epi").write_text('index a in {x}\nvar v[a] = table("t.csv") # \x1b[2J\u202e\n\x9b', encoding="utf-8")
    outcome = cli("check", "m\x1b.epi")
    assert "[31mred" in outcome.err
    assert (outcome.err + outcome.out).replace("\n", "").isprintable()
