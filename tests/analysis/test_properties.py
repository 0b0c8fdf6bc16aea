"""Random models at random params, against plain numerical linear algebra."""

import numpy as np
import pytest
import sympy

from epidsl.analysis.numeric import NumericSystem
from epidsl.analysis.r0.guards import guarded_r0
from epidsl.analysis.stability import analyse
from epidsl.symbolic.equations import jacobian, odes
from tests.analysis.reports import AMPLE, network_of


def random_model(generator):
    """A chain of infected stages, with any of: a second route, waning, relapse, vaccination and death by disease."""
    stages = ["E", "I"][generator.integers(2) :]
    first, names = stages[0], ["S", *stages, "R"]
    arrows = ["0 -> S @ birth", f"S -> {first} @ beta * I", "I -> R @ gamma"]
    extras = ["R -> S @ wane", f"R -> {first} @ relapse", "S -> R @ jab", "I -> 0 @ kill", "R -> I @ again * I"]
    if first == "E":
        arrows.append("E -> I @ onset")
        extras[-1] = "S -> E @ early * E"
    arrows += [*generator.choice(extras, 2, replace=False), *(f"{it} -> 0 @ mu" for it in names)]
    if f"R -> {first} @ relapse" in arrows:
        # Those who can relapse still carry the infection, so they cannot be the vaccinated as well.
        stages, arrows = [*stages, "R"], [it for it in arrows if "jab" not in it]
    params = {word for arrow in arrows for word in arrow.partition("@")[2].split() if word.islower()}
    values = ", ".join(f"{it} = {10 ** generator.uniform(-1, 0.5):.3f}" for it in sorted(params))
    return "\n".join([f"param {values}", f"compartment {', '.join(f'{it} = 1' for it in names)}", *arrows]), stages


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(it, marks=pytest.mark.slow) for it in range(3, 12))])
def test_conditions_r0_and_jacobian(seed):
    generator = np.random.default_rng(seed)
    text, stages = random_model(generator)
    network = network_of(text)
    report, model, rates = analyse(network, budget=AMPLE), NumericSystem(network), odes(network)
    states, params = list(rates), [sympy.Symbol(it) for it in report.params]
    drift, slopes = (sympy.lambdify([states, params], it) for it in (list(rates.values()), jacobian(network)))
    formulas = [
        (
            sympy.lambdify([params], [it.state[s.name].formula for s in states]),
            sympy.lambdify([params], list(it.conditions)),
        )
        for it in report.equilibria
    ]
    number, rows = sympy.lambdify([params], report.r0.number.formula), [states.index(sympy.Symbol(it)) for it in stages]
    assert report.infected.names == tuple(stages)
    for values in 10 ** generator.uniform(-1.5, 1, (100, len(params))):
        with np.errstate(invalid="ignore"):
            for state, conditions in formulas:
                x = np.array(state(values), float)
                stable = (x >= 0).all() and np.linalg.eigvals(slopes(x, values)).real.max() < 0
                assert all(conditions(values)) == stable
        free = np.array(formulas[0][0](values), float)
        growth = np.linalg.eigvals(slopes(free, values)[np.ix_(rows, rows)]).real.max()
        assert (number(values) > 1) == (growth > 0)
    snapshot = model.at(dict(zip(report.params, values, strict=True)))
    assert guarded_r0(snapshot) == pytest.approx(number(values))
    x = generator.uniform(0.5, 2, len(states))
    differences = [
        np.subtract(drift(x + step, values), drift(x - step, values)) / 2e-6 for step in 1e-6 * np.eye(len(x))
    ]
    assert slopes(x, values) == pytest.approx(np.transpose(differences), abs=1e-6)
    assert snapshot.jacobian(x) == pytest.approx(np.transpose(differences), abs=1e-6)
