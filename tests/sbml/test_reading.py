import math
import re

import numpy as np
import pytest

import epidsl
from tests.sbml.building import Builder, fill, gap_to_roadrunner, libsbml

TIMES = np.linspace(0, 10, 41) * 1.003


def concentrations(b):
    b.space.setSize(2.5)
    b.species("A", initialConcentration=4, hasOnlySubstanceUnits=False)
    b.species("B", 3, hasOnlySubstanceUnits=False)
    b.species("C", initialConcentration=2)
    b.species("D", 1, hasOnlySubstanceUnits=False, boundaryCondition=True)
    b.species("E", 7, hasOnlySubstanceUnits=False, constant=True)
    b.species("F", hasOnlySubstanceUnits=False)
    b.rule("F", "A + C")
    b.initially("B", "F / 2 + time")
    b.reaction("r", {"A": 1, "B": 1, "D": 1}, {"C": 2}, "V * 0.01 * A * B * D * E")
    b.event("time >= 4", A="3")


def growing_space(b):
    b.space.setConstant(False)
    b.rate("V", "0.3")
    b.species("A", initialConcentration=4, hasOnlySubstanceUnits=False)
    b.species("B", initialConcentration=1, hasOnlySubstanceUnits=False)
    b.reaction("r", {"A": 1}, {}, "0.4 * A")
    b.rate("B", "A - B")


def pairs_and_catalysts(b):
    for name, amount in {"A": 20, "B": 0, "E": 0}.items():
        b.species(name, amount)
    b.reaction("pairs", {"A": 2}, {"B": 1}, "0.01 * A * (A - 1) / 2")
    b.reaction("squares", {"A": 2}, {"B": 1}, "0.01 * A^2")
    b.reaction("idle", {"B": 1, "E": 1}, {"A": 1, "E": 1}, "0.2 * B")
    b.reaction("both_ways", {"A": 1}, {"B": 1}, "V * (0.1 * A - 0.7 * B)", reversible=True)
    b.reaction("logistic", {}, {"A": 1}, "A * (1 - A / 5)", reversible=True)


def odd_stoichiometry(b):
    b.params(scale=3)
    b.species("A", 10)
    b.species("B", 0)
    b.species("C", 0, conversionFactor="scale")
    b.species("D", 0)
    reaction = b.reaction("r", {"A": 1}, {"B": 0.5, "C": 1, "D": 1}, "0.3 * A")
    fill(reaction.getProduct(2), id="n")
    b.initially("n", "scale + 1")


def awkward_names(b):
    b.params(k=0.2, I=1, t_=2, param=0.5, exp=0.1)
    for name in ("t", "in", "I1", "on", "log"):
        b.species(name, 5)
    b.model.getParameter("t_").setId("where")
    b.reaction("if", {"t": 1}, {"in": 1}, "k * t * where", k=0.4)
    b.reaction("at", {"in": 1}, {"I1": 1}, "k * in * I", k=0.1)
    b.reaction("r", {"on": 1}, {}, "k * on * param + 0.01 * at")
    b.rate("log", "-k")


def factor_behind_a_rule(b):
    b.species("S", 9)
    b.species("I", 1)
    b.params(False, force=0)
    b.rule("force", "0.01 * S * I")
    b.reaction("r", {"S": 1}, {"I": 1}, "force * S")


def swapping(b):
    for name, amount in {"A": 1, "B": 2, "C": 3}.items():
        b.species(name, amount)
    b.params(False, total=0)
    b.rule("total", "A + B")
    b.event("time >= 2", A="B", B="A", C="total + A")
    b.event("time > 5", A="10", C="total")


def true_at_the_start(b):
    b.species("A", 0)
    b.species("B", 0)
    b.species("C", 0)
    b.event("cos(time) > 0.5", A="A + 1")
    b.event("cos(time) > 0.5", initial=False, B="B + 1")
    b.event("time >= 0", C="5")


def same_moment(b):
    for name in "ABC":
        b.species(name, 1)
    b.event("time >= 3", priority="3", A="5")
    b.event("time >= 3", priority="2", B="A + 1")
    b.event("time >= 3", priority="1", early=False, C="A + 1")


def called_off(b):
    for name in "AB":
        b.species(name, 1)
    b.event("time >= 3", priority="2", A="5")
    b.event("time >= 3 && A < 2", priority="1", persistent=False, B="7")


def rates_of_change(b):
    b.species("A", 10)
    b.species("B")
    b.reaction("r", {"A": 1}, {}, "0.3 * A")
    b.rule("B", "-rateOf(A)")


def sized_point(b):
    fill(b.space, size=2, spatialDimensions=0)
    b.species("A", 5, hasOnlySubstanceUnits=False)
    b.reaction("r", {"A": 1}, {}, "0.3 * A")


def space_that_jumps(b):
    b.space.setConstant(False)
    b.species("K", initialConcentration=2, hasOnlySubstanceUnits=False, constant=True, boundaryCondition=True)
    b.species("A", initialConcentration=2, hasOnlySubstanceUnits=False)
    b.rate("A", "K - 0.1 * A")
    b.event("time > 3", V="4")


def divisor_that_starts_at_zero(b):
    b.species("A")
    b.initially("A", "exp(-1 / time) + 1")
    b.rate("A", "1")


MODELS = [
    *(concentrations, growing_space, pairs_and_catalysts, odd_stoichiometry, awkward_names, factor_behind_a_rule),
    *(swapping, true_at_the_start, same_moment, called_off, rates_of_change),
    *(sized_point, space_that_jumps, divisor_that_starts_at_zero),
]


@pytest.mark.parametrize("build", MODELS)
def test_a_model_means_what_it_does_to_roadrunner(build, tmp_path):
    builder = Builder()
    build(builder)
    assert gap_to_roadrunner(builder.save(tmp_path / "model.xml"), TIMES) < 1e-5


X = 0.7
FORMULAS = {
    "sinh(x) + cosh(x) * sech(x) - csch(x) / coth(x)": math.sinh(X) + 1 - math.tanh(X) / math.sinh(X),
    "arcsinh(-x) + arccosh(1 + x) + arctanh(x)": math.asinh(-X) + math.acosh(1 + X) + math.atanh(X),
    "sec(x) + csc(x) + cot(x) + arctan(2)": 1 / math.cos(X) + 1 / math.sin(X) + 1 / math.tan(X) + math.atan(2),
    "log(2, x) + log10(x) + ln(x) + root(3, x)": math.log2(X) + math.log10(X) + math.log(X) + X ** (1 / 3),
    "rem(-5, x) + quotient(-5, x) + factorial(4)": math.fmod(-5, X) - 7 + 24,
    "-x^2 + (-x)^2 + 2^-x + (x^2)^x + x / (2 / x) / 5.2": 2**-X + (X**2) ** X + X * X / 2 / 5.2,
    "piecewise(1, xor(x > 0, x > 0.5), 2, implies(x > 1, false) && !(0 < x < 0.5), 3)": 2,
    "min(x, 1, 3) - max(x, 2) + abs(-x) + ceil(x) + floor(x) + exponentiale * pi": 2 * X - 1 + math.e * math.pi,
    "1 - (x - (2 - x)) / (x * 3) + (x * 1000 / 1001)^200": 1 - (2 * X - 2) / (3 * X) + (X / 1.001) ** 200,
}


def test_mathml_functions_have_their_values(tmp_path):
    builder = Builder()
    builder.species("x", X)
    for place, formula in enumerate(FORMULAS):
        builder.species(f"y{place}")
        builder.rule(f"y{place}", formula)
    result = epidsl.load(builder.save(tmp_path / "model.xml")).run("ode", until=1)
    assert [result[f"y{place}"][0, 0] for place in range(len(FORMULAS))] == pytest.approx(list(FORMULAS.values()))


def test_level_2_with_functions_local_params_and_a_reversible_law_under_exact(tmp_path):
    """Each of 30 is in A with the chance 3/4 in the end. The bounds are 5 standard errors."""
    builder = Builder(2, 4)
    fill(builder.model.createFunctionDefinition(), id="net", math="lambda(k, x, y, k * x - 3 * k * y)")
    builder.species("A", 30)
    builder.species("B", 0)
    builder.reaction("r", {"A": 1}, {"B": 1}, "net(k, A, B)", reversible=True, k=1)
    last = epidsl.load(builder.save(tmp_path / "model.xml")).run(until=5, runs=4000, seed=1)["A"][:, -1]
    assert last.mean() == pytest.approx(22.5, abs=0.19)
    assert last.var() == pytest.approx(30 * 3 / 16, abs=0.63)


def decay():
    builder = Builder(3, 1)
    builder.species("A", 10)
    builder.params(k=0.5)
    builder.reaction("loss", {"A": 1}, {}, "k * A")
    return builder


def test_the_converted_text_is_plain_and_takes_settings(cli, here):
    builder = decay()
    builder.model.setName('A "simple"\ndecay')
    builder.model.setNotes('<p xmlns="http://www.w3.org/1999/xhtml">From Smith &amp; Jones\nparam z = 1</p>')
    assert cli("convert", builder.save(here / "in.xml"), "out.epi", "--set", "k=2").status == 0
    text = (here / "out.epi").read_text()
    assert "# From Smith & Jones param z = 1\n" in text
    assert "loss: A -> 0 @ k\n" in text
    assert epidsl.load("out.epi").run("ode", until=1)["A"][0, -1] == pytest.approx(10 * math.exp(-2))


def test_a_later_message_points_into_the_sbml_file(cli, here):
    builder = decay()
    builder.model.getSpecies("A").setInitialAmount(0.5)
    path = builder.save(here / "in.xml")
    line = next(k for k, text in enumerate(path.read_text().split("\n"), 1) if "<species " in text)
    assert cli("run", "in.xml", "--until", 1).err.startswith(f"in.xml:{line}:7: error[E0802]")


REFUSED = {
    "algebraic rule": lambda b: fill(b.model.createAlgebraicRule(), math="A - 1"),
    "fast reaction 'loss'": lambda b: b.model.getReaction(0).setFast(True),
    "delay of the event 'e1'": lambda b: fill(b.event("time > 1", A="1").createDelay(), math="2"),
    "priority": lambda b: (b.event("time > 1", priority="1", A="1"), b.event("time > 1", priority="2", A="2")),
    "function 'delay'": lambda b: fill(b.model.getReaction(0).getKineticLaw(), math="delay(A, 1)"),
    "function 'arccot'": lambda b: fill(b.model.getReaction(0).getKineticLaw(), math="arccot(A)"),
    "no kinetic law": lambda b: b.model.getReaction(0).unsetKineticLaw(),
    "package 'comp'": lambda b: (
        b.document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True),
        b.document.setPackageRequired("comp", True),
    ),
    "'gone' is not declared": lambda b: b.initially("k", "gone"),
    "'k' is given on line": lambda b: (b.initially("k", "1"), b.rule("k", "2")),
    "a formula of this size": lambda b: (
        fill(b.model.createFunctionDefinition(), id="f", math="lambda(x, x * x + sin(x))"),
        b.initially("k", "f(" * 40 + "A" + ")" * 40),
    ),
    "in terms of itself": lambda b: (b.initially("k", "A"), b.initially("A", "k")),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_honoured_is_refused_by_name(words, cli, here):
    builder = decay()
    REFUSED[words](builder)
    outcome = cli("convert", builder.save(here / "in.xml"), "out.epi")
    assert outcome.status == 1
    assert words in outcome.err
    assert not (here / "out.epi").exists()


def test_an_event_without_the_attributes_of_level_3_has_those_of_level_2(tmp_path):
    builder = decay()
    builder.event("A > 5", A="0")
    path = builder.save(tmp_path / "in.xml")
    path.write_text(re.sub(r'(useValuesFromTriggerTime|initialValue|persistent)="true"', "", path.read_text()))
    model = epidsl.load(path)
    assert {warning.code for warning in model.warnings} == {"W1104"}
    assert model.run("ode", until=1)["A"][0, -1] == pytest.approx(10 * math.exp(-0.5))


def test_a_compartment_without_a_size_has_1_and_a_warning(tmp_path):
    builder = decay()
    builder.space.unsetSize()
    builder.model.getSpecies("A").setHasOnlySubstanceUnits(False)
    model = epidsl.load(builder.save(tmp_path / "in.xml"))
    assert "taken to be 1" in model.warnings[0].message
    assert model.run("ode", until=1)["A"][0, -1] == pytest.approx(10 * math.exp(-0.5))


def test_slips_of_form_and_any_annotation_change_nothing(tmp_path):
    builder = decay()
    assert builder.document.setLevelAndVersion(2, 3, False)
    builder.model.setAnnotation('<a xmlns="urn:a"><cn xmlns="http://www.w3.org/1998/Math/MathML">many</cn></a>')
    path = builder.save(tmp_path / "in.xml")
    lists = r"(?s)(<listOfParameters>.*</listOfParameters>)(.*</listOfReactions>)"
    text, moved = re.subn(lists, r"\2\1<listOfEvents/>", path.read_text())
    path.write_text(text.replace("<kineticLaw>", "<listOfProducts/><kineticLaw>"))
    assert moved
    assert epidsl.load(path).run("ode", until=1)["A"][0, -1] == pytest.approx(10 * math.exp(-0.5))


@pytest.mark.parametrize("cases", [200, pytest.param(1200, marks=pytest.mark.slow)])
def test_a_long_table_of_cases(tmp_path, cases):
    builder = decay()
    builder.species("step")
    builder.rule("step", f"piecewise({', '.join(f'{k * k}, time < {k}' for k in range(1, cases))}, -1)")
    steps = epidsl.load(builder.save(tmp_path / "in.xml")).run("ode", times=np.arange(cases) + 0.5)["step"][0]
    assert list(steps) == [*(k * k for k in range(1, cases)), -1]


def test_a_constraint_is_not_dropped_in_silence(tmp_path):
    builder = decay()
    fill(builder.model.createConstraint(), math="A > 1")
    (warning,) = epidsl.load(builder.save(tmp_path / "in.xml")).warnings
    assert "A > 1" in warning.message


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "empty"),
        (lambda text: "compartment S = 1", "not well-formed XML"),
        (lambda text: "<html><p>Not found</p></html>", "not SBML"),
        (lambda text: text.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "beside.txt">]><sbml'), "entities"),
        (lambda text: text.replace("<ci> k </ci>", "<apply><abs/>" * 999 + "<pi/>" + "</apply>" * 999), "too deeply"),
        (lambda text: text.replace("<ci> k </ci>", "<cn>0,5</cn>"), "'0,5' is not a decimal number"),
        (lambda text: text.replace("<ci> k </ci>", '<cn type="integer">1e3</cn>'), "'1e3' is not"),
        (lambda text: text.replace("<ci> k </ci>", "<apply><root/><pi/><degree><pi/></degree></apply>"), "<degree>"),
        (lambda text: text.replace("<ci> k </ci>", "<pi/>" * 100_001), "a formula of this size"),
        (lambda text: text.replace("initialAmount", 'initialConcentration="1" initialAmount'), "both an initial"),
        (lambda text: text.replace("</model>", '<listOfSubmodels xmlns="urn:comp"/></model>'), "does not declare"),
        (lambda text: text.replace('species="A"', ""), "not valid SBML"),
    ],
)
def test_a_bad_file_gets_a_clear_error(spoil, words, cli, here):
    path = decay().save(here / "in.xml")
    (here / "beside.txt").write_text("private words")
    path.write_text(spoil(path.read_text()))
    outcome = cli("check", "in.xml")
    assert outcome.status == 1
    assert words in outcome.err
    assert "private words" not in outcome.err + outcome.out


@pytest.mark.slow
@pytest.mark.parametrize("as_species", [True, False])
def test_a_model_of_rate_rules_gets_its_r0(as_species, tmp_path):
    builder = Builder()
    builder.params(b=0.6, s=0.25, g=0.2, m=0.01)
    for name, start in {"S": 99, "E": 0, "I": 1, "R": 0}.items():
        builder.species(name, start) if as_species else builder.params(False, **{name: start})
    builder.params(False, N=0, force=0)
    builder.rule("N", "S + E + I + R")
    builder.rule("force", "N * (b * I / N + b * E / N) / (N + 100)")
    builder.rate("S", "m * 100 - force * S - m * S")
    builder.rate("E", "force * S - (s + m) * E")
    builder.rate("I", "s * E - (g + m) * I")
    builder.rate("R", "g * I - m * R")
    model = epidsl.load(builder.save(tmp_path / "in.xml"))
    report = model.stability().to_dict()
    assert report["infected"] == ["E", "I"]
    assert report["r0"]["value"] == pytest.approx(0.3 / 0.26 * (1 + 0.25 / 0.21))
