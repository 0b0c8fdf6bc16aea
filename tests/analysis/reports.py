"""Reports of models given as text, and what tests ask of them."""

from functools import cache
from pathlib import Path
from unittest import mock

import sympy

from epidsl.analysis.stability import analyse
from epidsl.analysis.theorem_findings import Global, Theorems
from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.records import Source
from epidsl.model.front import build_network, read_spec

MODELS = Path(__file__).parents[2] / "models"
# So that no result depends on how busy the machine is.
AMPLE = 3000


def network_of(model, *settings):
    """`model` is a text, or the name of a bundled model."""
    text, found = model if "\n" in model else (MODELS / f"{model}.epi").read_text(encoding="utf-8"), Collector()
    spec = read_spec(Source("model.epi", text), MODELS, found)
    return build_network(spec, None, [Source("--set", it) for it in settings], found)


@cache
def report_of(model, *settings, at=None, budget=AMPLE):
    """Without the global theorems, which have tests of their own and would only make the others slower."""

    def untried(context, network, r0, candidates, found):
        return Theorems(verdicts=(Global("open", "It was not tried."),) * len(found))

    with mock.patch("epidsl.analysis.stability.theorems_of", untried):
        return analyse(network_of(model, *settings), at, budget)


def counts(equilibrium, names):
    return [equilibrium.state[name].value for name in names.split()]


def feasible(report, kind=None):
    return [it for it in report.equilibria if it.feasible and kind in (None, it.kind)]


def same(first, second):
    return sympy.cancel(sympy.together(first - second)) == 0
