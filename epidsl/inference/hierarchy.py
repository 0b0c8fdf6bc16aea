"""Hierarchical priors: those whose centre or spread follows other estimated parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from epidsl.distributions.table import TRUNCATED, Form
from epidsl.inference.unknowns import DeclaredParameter, Unknown, program_of
from epidsl.model.network import Network
from epidsl.model.parameters import ParameterProgram


def _of_beta(f: Any, a: int, b: int) -> tuple[int, int]:
    total = f.plus(a, b)
    return f.quotient(a, total), f.quotient(f.sqrt(f.quotient(f.product(a, b), f.plus(total, f.literal(1.0)))), total)


def _of_gamma(f: Any, shape: int, mean: int) -> tuple[int, int]:
    return mean, f.quotient(mean, f.sqrt(shape))


# The centre and the spread of a prior, built with the back end `f`. They need only be roughly right.
_CENTRE_AND_SPREAD: dict[int, Callable[..., tuple[int, int]]] = {
    **dict.fromkeys((Form.NORMAL, Form.LOGNORMAL_MOMENTS, Form.GAMMA_MOMENTS), lambda f, mean, sd: (mean, sd)),
    Form.STUDENT_T: lambda f, df, centre, scale: (centre, scale),
    Form.LOGNORMAL: lambda f, mu, sigma: (f.exp(mu), f.product(f.exp(mu), sigma)),
    Form.GAMMA_MEAN: _of_gamma,
    Form.GAMMA_RATE: lambda f, shape, rate: _of_gamma(f, shape, f.quotient(shape, rate)),
    Form.GAMMA_SCALE: lambda f, shape, scale: _of_gamma(f, shape, f.product(shape, scale)),
    Form.BETA: _of_beta,
}


@dataclass(frozen=True)
class Level:
    """Registers of a hierarchical prior's centre and spread. `logs` are those of the logarithm, if it is normal."""

    centre: int
    spread: int
    logs: Sequence[int] = ()


def level_of(parameters: ParameterProgram, declared: DeclaredParameter) -> Level | None:
    if not declared.family.prior:
        return None
    form, arguments = declared.family.prior.expr.form, declared.prior_arguments()
    form, arguments = (form - TRUNCATED, arguments[:-2]) if form & TRUNCATED else (form, arguments)
    if form not in _CENTRE_AND_SPREAD or all(map(parameters.program.is_literal, arguments)):
        return None
    return Level(*_CENTRE_AND_SPREAD[form](parameters.program, *arguments), arguments if form == Form.LOGNORMAL else ())


def spreads_of(network: Network, unknowns: Sequence[Unknown]) -> list[int]:
    """The positions of the unknowns that can shrink the prior of another to a point."""
    parameters, found = program_of(network, [unknown.key for unknown in unknowns]), set()
    for unknown in unknowns:
        if level := level_of(parameters, DeclaredParameter(parameters, unknown.family, unknown.member)):
            found |= parameters.positions(level.spread) - parameters.positions(level.centre)
    return sorted(found)
