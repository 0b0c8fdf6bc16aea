"""The first promise: a program written against commit 6413732 keeps working. The inventory may only grow."""

import json
import math

import pytest
import sympy

import epidsl
from tests.promises.calls import COMMANDS, public_objects
from tests.promises.inventory import INVENTORY, flag_lines, output_lines, python_lines

PROMISED = json.loads(INVENTORY.read_text())


@pytest.fixture(scope="module")
def objects():
    return public_objects()


@pytest.fixture
def command(cli):
    def call(*arguments):
        outcome = cli(*arguments)
        return outcome.status, outcome.out

    return call


def lost(part, lines):
    return sorted(set(PROMISED[part]) - set(lines))


def test_every_name_argument_default_and_key_is_still_there(objects):
    assert lost("python", python_lines(objects)) == []


def test_every_command_and_flag_is_still_there(command):
    assert lost("flags", flag_lines(command)) == []


@pytest.mark.parametrize("line", [part for part in PROMISED if part not in ("python", "flags")])
def test_a_command_still_gives_its_status_files_keys_and_columns(line, command, here):
    assert lost(line, output_lines(command, line)) == []


def test_every_promised_flag_is_called():
    """`--cluster` and `--watch` start processes or wait, and have tests of their own."""
    called = {f"{line.split()[0]} {word}" for line in COMMANDS for word in line.split()}
    assert lost("flags", called) == ["run --cluster", "run --watch", "sweep --cluster"]


def test_a_model(objects):
    model = objects["model"]
    assert (model.scenarios, model.warnings) == (("slow",), ())
    assert epidsl.parse(model.text).text == model.text
    assert [symbol.name for symbol in objects["odes"]] == ["S", "I", "R"]
    assert objects["jacobian"] == sympy.Matrix(list(objects["odes"].values())).jacobian(list(objects["odes"]))
    assert "<" in model._repr_html_()


def test_a_result(objects):
    result = objects["result"]
    assert (result.t.tolist(), result.columns, result.seed) == ([0, 1, 2, 3, 4, 5], ("S", "I"), 1)
    assert (result["I"].shape, result.events.shape, "I" in result) == ((2, 6), (2,), True)
    assert list(result.to_pandas()) == ["run", "t", "S", "I"]
    assert result.to_xarray()["I"].dims == ("run", "t")
    assert " ".join(result.summary(level=0.9)) == "t variable mean sd ci_low ci_high q025 q25 q50 q75 q975"
    assert result.plot(vars=["I"]).axes
    assert "<" in result._repr_html_()


def test_a_sweep(objects):
    sweep = objects["sweep"]
    assert (sweep.columns, sweep.seed, sweep.failures, len(sweep)) == (("beta", "run", "peak"), 1, [], 4)
    assert (sweep["beta"].tolist(), "peak" in sweep) == ([1, 1, 2, 2], True)
    assert list(sweep.to_pandas()) == ["beta", "run", "peak"]
    assert sweep.plot().axes


def test_a_fit(objects, here):
    fit, estimate = objects["fit"], objects["estimate"]
    assert fit.converged
    assert fit.warnings == ()
    assert estimate.low < estimate.value == fit.params["beta"] < estimate.high
    assert (fit.aic, fit.log_likelihood.error) == (2 - 2 * fit.log_likelihood, 0)
    assert fit.scenario(name="best").startswith("scenario best {")
    assert fit.plot().axes
    fit.save(path="fit.json")
    assert json.loads((here / "fit.json").read_text()) == fit.to_dict()
    assert math.isfinite(objects["particle fit"].estimates["beta"].error)
    assert objects["log-likelihood"] < 0 < objects["log-likelihood"].error


def test_a_report(objects, here):
    report, endemic = objects["report"], objects["equilibrium"]
    r0 = 0.4 * 0.5 / 0.505 * (0.6 / 0.1478 + 0.5 * 0.4 / 0.205)
    assert report.r0 == report.r0.value == pytest.approx(r0)
    assert "beta" in report.r0.formula
    assert report.r_initial == pytest.approx(r0 * 0.9999)
    assert (endemic.kind, endemic.feasible, endemic.verdict) == ("endemic", True, "stable")
    assert endemic.state["S"] == pytest.approx(100_000 / r0)
    assert max(eigenvalue.real for eigenvalue in endemic.eigenvalues) < 0
    for ending in ("html", "md", "tex", "json", "txt"):
        report.save(path=f"report.{ending}")
        assert "SLIAR" in (here / f"report.{ending}").read_text()
    assert "SLIAR" in str(report)


def test_errors(objects):
    found = objects["diagnostic"]
    assert (found.code, found.severity, found.file, found.line, found.column) == ("E0204", "error", "<text>", 2, 10)
    assert "gama" in found.message
    assert found.fix
    assert objects["run error"].diagnostics[0].code == "E0801"
