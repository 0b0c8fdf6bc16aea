"""The report as plain data: what `Report.to_dict` gives, and a `.json` file holds."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import sympy
from sympy import Basic, Symbol
from sympy.core.function import AppliedUndef

from epidsl._version import __version__
from epidsl.analysis.findings import (
    Analysis,
    EndemicPolynomial,
    Equilibrium,
    Noise,
    Outbreak,
    Quantity,
    Reproduction,
    Threshold,
)
from epidsl.analysis.program import value_of
from epidsl.analysis.scan.diagram import Scan
from epidsl.analysis.scan.region import Region, Side
from epidsl.analysis.theorem_findings import Global
from epidsl.report.stability import wording
from epidsl.report.stability.findings import Findings
from epidsl.symbolic.printing import as_epi
from epidsl.symbolic.shorthand import Shorthand

Data = dict[str, Any]
# Writes out the symbols of the shorthand that JSON does not list.
Written = Callable[[Basic], Basic]

_NOT_IN_THE_LANGUAGE = (AppliedUndef, sympy.Integral, sympy.Derivative, sympy.I, sympy.nan, sympy.polygamma)


def as_data(findings: Findings) -> Data:
    analysis = findings.analysis
    short = partial(analysis.shorthand.expanded, only=_hidden(analysis.shorthand))
    return {
        "model": findings.title,
        "epidsl": __version__,
        "verdict": wording.verdict(analysis),
        "at": analysis.at,
        "frozen": list(analysis.changing),
        "params": dict(analysis.params),
        "totals": [{"total": as_epi(total.expression), **_quantity(total.amount)} for total in analysis.totals],
        "shorthand": _shorthand(analysis),
        "infected": list(analysis.infected.names),
        "r0": (r0 := _r0(analysis)) and r0 | _interval(findings.r0_interval),
        "why_no_r0": None if analysis.periodic else analysis.why_no_r0,
        "r_initial": analysis.r_initial and _reproduction(analysis.r_initial),
        **_theorems(analysis),
        "equilibria": [
            _equilibrium(found, short) | {"global": _global(verdict)}
            for found, verdict in zip(analysis.equilibria, analysis.theorems.verdicts, strict=True)
        ],
        "endemic_polynomial": analysis.endemic_polynomial and _polynomial(analysis.endemic_polynomial, short),
        "threshold": analysis.threshold and _threshold(analysis.threshold, short),
        "outbreak": analysis.outbreak and _outbreak(analysis.outbreak, short),
        "complete": analysis.complete,
        "discrete": analysis.equations.discrete,
        "erlang": analysis.erlang,
        "noise": analysis.noise and _noise(analysis.noise),
        "scan": findings.scan and _scan(findings.scan),
        "region": findings.region and _region(findings.region),
        "notes": [*analysis.notes, analysis.infected.how, analysis.completeness, *wording.why_not(analysis).values()],
        "left_out": list(analysis.left_out),
    }


def _shorthand(analysis: Analysis) -> Data:
    """The symbols that are plain names and that stand for formulas in the parameters."""
    shorthand, hidden = analysis.shorthand, _hidden(analysis.shorthand)
    shown = {symbol: meaning for symbol, meaning in shorthand.definitions.items() if symbol not in hidden}
    return {symbol.name: _formula(shorthand.expanded(meaning, hidden)) for symbol, meaning in shown.items()}


def _hidden(shorthand: Shorthand) -> list[Symbol]:
    """The symbols that are written out in JSON: members of families, and those that are not in the parameters alone."""
    found: list[Symbol] = []
    for symbol, meaning in shorthand.definitions.items():
        plain = shorthand.expanded(meaning, found).free_symbols <= {*shorthand.parameters, *shorthand.definitions}
        found += [] if plain and symbol.name.isidentifier() and _formula(meaning) else [symbol]
    return found


def _number(value: float | None) -> float | None:
    return float(value) + 0.0 if value is not None and math.isfinite(value) else None


def _formula(expr: Basic | None) -> str | None:
    return None if expr is None or expr.has(*_NOT_IN_THE_LANGUAGE) else as_epi(expr)


def _formulas(exprs: Iterable[Basic] | None) -> list[str | None] | None:
    texts = None if exprs is None else [_formula(expr) for expr in exprs]
    return None if texts is None or None in texts else texts


def _quantity(quantity: Quantity) -> Data:
    return {"formula": _formula(quantity.formula), "value": _number(quantity.value)}


def _values(state: Mapping[str, Quantity]) -> Data:
    return {name: _number(count.value) for name, count in state.items()}


def _reproduction(found: Reproduction) -> Data:
    strains = [
        {
            **_quantity(strain.number),
            "name": strain.symbol.name,
            "infected": list(strain.compartments),
            "routes": [{"through": route.through, **_quantity(route.term)} for route in strain.routes],
        }
        for strain in found.strains
    ]
    return {
        **_quantity(found.number),
        "state": _values(found.state),
        "strains": strains,
        "elasticities": {row.param: _quantity(row.elasticity) for row in found.sensitivities},
        "thresholds": {row.param: _quantity(row.threshold) for row in found.sensitivities},
    }


def _r0(analysis: Analysis) -> Data | None:
    if periodic := analysis.periodic:
        multipliers = [[_number(z.real), _number(z.imag)] for z in periodic.multipliers]
        return _reproduction(periodic.r0) | {"period": periodic.period, "multipliers": multipliers}
    return _reproduction(analysis.r0) | {"period": None, "multipliers": None} if analysis.r0 else None


def _short(quantity: Quantity, short: Written) -> Data:
    return _quantity(quantity if quantity.formula is None else replace(quantity, formula=short(quantity.formula)))


def _polynomial(found: EndemicPolynomial, short: Written) -> Data:
    return {
        "variable": next(iter(found.forces)).name,
        "coefficients": [_short(term, short) for term in found.coefficients],
        "cases": list(found.cases),
        "names": [name.name for name in found.names],
        "forces": {symbol.name: _formula(short(force)) for symbol, force in found.forces.items()},
        "state": {symbol.name: _formula(short(count)) for symbol, count in found.state.items()},
    }


def _threshold(found: Threshold, short: Written) -> Data:
    return {
        "param": found.param,
        "direction": found.direction,
        **{name: _short(getattr(found, name), short) for name in ("critical", "a", "b", "fold_r0")},
        "backward_when": None if found.backward_when is None else _formulas(map(short, found.backward_when)),
        "notes": list(found.notes),
    }


def _outbreak(found: Outbreak, short: Written) -> Data:
    names = ("growth_rate", "doubling_time", "herd_immunity", "final_size")
    return {
        **{name: _short(getattr(found, name), short) for name in names},
        "dies_out": {name: _short(chance, short) for name, chance in found.dies_out.items()},
        "hosts": list(found.hosts),
        "notes": list(found.notes),
    }


def _equilibrium(found: Equilibrium, short: Written) -> Data:
    root, is_never = found.root_of, sympy.false in (found.conditions or ())
    return {
        "kind": found.kind,
        "state": _values(found.state),
        "formulas": {name: _formula(count.formula) for name, count in found.state.items()},
        "feasible": None if found.feasible is None else bool(found.feasible),
        "verdict": found.verdict,
        "eigenvalues": [[_number(z.real), _number(z.imag)] for z in found.eigenvalues],
        "conditions": None if is_never else _formulas(found.conditions),
        "root_of": root and {"unknown": root.unknown.name, "polynomial": _formula(root.polynomial)},
        "invasion": {name: _short(number, short) for name, number in found.invasion.items()},
        "continuum": int(found.continuum),
        "hurwitz": [list(map(_number, factor.values)) for factor in found.factors],
        "notes": [*found.notes, *["No values of the parameters make it both feasible and stable."] * is_never],
    }


def _theorems(analysis: Analysis) -> Data:
    theorems, renewal = analysis.theorems, analysis.theorems.renewal
    values = {Symbol(name): value for name, value in analysis.params.items() if value is not None}
    bounds: list[Data] = [
        {
            "weights": {state.name: _number(value_of(weight, values)) for state, weight in bound.weights.items()},
            "bound": _quantity(Quantity(bound.level, value_of(bound.level, values))),
            "tends_to_bound": bound.trend in ("limit", "conserved"),
        }
        for bound in theorems.region.bounds
    ]
    return {
        "positive": theorems.region.positive,
        "invariant_region": [bound for bound in bounds if None not in bound["weights"].values()],
        "elimination": theorems.elimination and {"stochastic": theorems.elimination.bounds_means},
        "renewal": renewal
        and {
            "mean_stay": _quantity(Quantity(renewal.stay_formula, renewal.mean_stay)),
            "gains": list(map(_number, renewal.gains)),
            "poisson_bound": None if renewal.greatest is None else renewal.greatest * renewal.mean_stay,
        },
    }


def _global(found: Global) -> Data:
    function = {"formula": _formula(found.formula), "at_values": _formula(found.at_values)}
    return {
        "verdict": found.verdict,
        "why": found.why,
        "when": _formulas(found.when) or [],
        "lyapunov": None if found.at_values is None else function,
        "domain": _formulas(found.domain) or [],
    }


def _noise(noise: Noise) -> Data:
    growth = noise.growth
    return {
        "generator": _formula(noise.generator),
        "bound": noise.bound and _quantity(noise.bound),
        "growth_rate": growth and {**_quantity(growth.rate), "error": growth.error},
        "notes": list(noise.notes),
    }


def _scan(scan: Scan) -> Data:
    points = [
        {
            "kind": point.kind,
            "value": point.value,
            "direction": point.direction,
            "changes_stability": point.changes_stability,
            "frequency": point.frequency,
            "r0": _number(point.r0),
            "state": dict(zip(scan.compartments, point.state, strict=True)),
        }
        for point in scan.points
    ]
    branches = [
        {
            "kind": branch.kind,
            "values": [sample.value for sample in branch.samples],
            "verdicts": [sample.verdict for sample in branch.samples],
            "states": {
                name: [sample.state[at] for sample in branch.samples] for at, name in enumerate(scan.compartments)
            },
        }
        for branch in scan.branches
    ]
    ends = [scan.range.low, scan.range.high]
    return {"param": scan.range.name, "range": ends, "points": points, "branches": branches, "notes": list(scan.notes)}


def _region(region: Region) -> Data:
    def side(found: Side) -> Data:
        return {"param": found.range.name, "values": list(found.values)}

    regimes = [{verdict: list(names) for verdict, names in asdict(regime).items()} for regime in region.regimes]
    return {"x": side(region.x), "y": side(region.y), "regimes": regimes, "cells": list(map(list, region.cells))}


def _interval(interval: tuple[float, ...] | None) -> dict[str, Any]:
    return {} if interval is None else {"interval": list(interval) or None}
