"""Warm solves by the method ode: beside libRoadRunner at the same tolerances, and with stays beside Erlang stages.

The published models are not part of the project. EPIDSL_SBML_MODELS names a folder that has them, at any depth.
"""

import os
import warnings
from pathlib import Path

import libsbml
import numpy as np
import roadrunner
from measure import Row, best_seconds, report

import epidsl

END = 200
_SHARED = Path(__file__).parents[2] / "shared" / "data"
_WEEKLY = """time 0..112
index a, b in 1..4
param C[a,b] = 1 + 3 * (a == b) + b, size[a] = 24000 * a^3
compartment S[a] = size[a], E[a] = size[a] / 6000, I[a] = size[a] / 6000, R[a], Severe[a], H[a], Pending
let transmission = schedule(0: 0.024, 14: 0.022, 28: 0.017, 42: 0.011, 56: 0.014, 70: 0.016)
S[a] -> E[a] @ transmission * sum(C[a,b] * I[b] / size[b] for b)
E[a] -> I[a] + Pending @ 1/3
I[a] -> <0.01; Severe[a]> + <0.99; R[a]> @ 1/4
"""
_STAYS = """Severe[a]|T -> H[a] @ T + Gamma(mean=4, sd=2)
H[a]|T -> R[a] @ T + LogNormal(mean=8, sd=5)
Pending|T -> 0 @ T + Gamma(mean=4, sd=2)"""
_STAGES = """index g in 1..3
compartment Worse[a,g], Ward[a,g], Waiting[g]
Severe[a] -> Worse[a,1] @ 1
Worse[a,g] -> Worse[a,g+1] @ 1 where g < 3
Worse[a,3] -> H[a] @ 1
H[a] -> Ward[a,1] @ 0.5
Ward[a,g] -> Ward[a,g+1] @ 0.5 where g < 3
Ward[a,3] -> R[a] @ 0.5
Pending -> Waiting[1] @ 1
Waiting[g] -> Waiting[g+1] @ 1 where g < 3
Waiting[3] -> 0 @ 1"""


def ring(patches: int) -> tuple[dict[str, float], list[tuple[list[str], list[str], float]]]:
    """The initial counts and the mass-action arrows of SEIR patches in a ring."""
    counts, arrows = {}, []
    for patch in range(patches):
        s, e, i, r = (f"{name}x{patch}" for name in "SEIR")
        counts |= {s: 2000.0, e: 0.0, i: 5.0 * (patch % 10 == 0), r: 0.0}
        arrows += [([s, i], [e, i], 0.0002), ([e], [i], 0.25), ([i], [r], 0.2)]
        arrows += [([i], [f"Ix{(patch + side) % patches}"], 0.01) for side in (-1, 1) if patches > 1]
    return counts, arrows


def as_sbml(counts: dict[str, float], arrows: list) -> str:
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    place = model.createCompartment()
    place.setId("place")
    place.setSize(1)
    for name, count in counts.items():
        species = model.createSpecies()
        species.setId(name)
        species.setCompartment("place")
        species.setInitialAmount(count)
    for number, (reactants, products, rate) in enumerate(arrows):
        reaction = model.createReaction()
        reaction.setId(f"arrow{number}")
        for name in reactants:
            reaction.createReactant().setSpecies(name)
        for name in products:
            reaction.createProduct().setSpecies(name)
        reaction.createKineticLaw().setFormula(" * ".join([str(rate), *reactants]))
    return libsbml.writeSBMLToString(document)


def compare(patches: int) -> Row:
    counts, arrows = ring(patches)
    lines = [f"time 0..{END}", *(f"compartment {name} = {count}" for name, count in counts.items())]
    lines += [f"{' + '.join(left)} -> {' + '.join(right)} @ {rate}" for left, right, rate in arrows]
    model, peer = epidsl.parse("\n".join(lines)), roadrunner.RoadRunner(as_sbml(counts, arrows))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-8, 1e-10

    def theirs() -> np.ndarray:
        peer.reset()
        return peer.simulate(0, END, END + 1)

    result = model.run(method="ode")
    np.testing.assert_allclose(np.transpose([result[name][0] for name in counts]), theirs()[:, 1:], atol=0.02)
    own, other = best_seconds(lambda: model.run(method="ode"), theirs, rounds=20)
    measured = f"{other / own:.2f}× as fast as libRoadRunner ({1e3 * own:.2f} ms)"
    return Row(f"Warm ODE solve, {len(counts)} compartments", measured, "2×", 2 * own <= other)


def _ratio(path: Path) -> float:
    """Our time as a multiple of libRoadRunner's; infinite if we fail."""
    model, peer = epidsl.load(path), roadrunner.RoadRunner(str(path))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-8, 1e-12

    def theirs() -> None:
        peer.resetAll()
        peer.simulate(0, 100, 101)

    try:
        own, other = best_seconds(
            lambda: model.run("ode", until=100, every=1, rtol=1e-8, atol=1e-12), theirs, rounds=20
        )
    except epidsl.RunError:
        return np.inf
    return own / other


def published() -> list[Row]:
    folders = (
        [Path(given)] if (given := os.environ.get("EPIDSL_SBML_MODELS")) else [_SHARED / "biomodels", _SHARED / "stiff"]
    )
    with warnings.catch_warnings(action="ignore"):
        ratios = [_ratio(path) for folder in folders for path in sorted(folder.rglob("*.xml"))]
    if not ratios:
        return []
    median, ninth, worst = np.quantile(ratios, [0.5, 0.9, 1], method="higher")
    what = f"{len(ratios)} published models, stiff and not"
    return [
        Row(f"{what}: the median", f"{1 / median:.2f}× as fast as libRoadRunner", "1.5×", median <= 1 / 1.5),
        Row("The same: nine in ten", f"within {ninth:.2f}× its time", "1.5×", ninth <= 1.5),
        Row("The same: the slowest", f"{worst:.2f}× its time", "10×", worst <= 10),
    ]


def stays() -> Row:
    timed, staged = (epidsl.parse(_WEEKLY + arrows) for arrows in (_STAYS, _STAGES))
    own, other = best_seconds(lambda: timed.run("ode"), lambda: staged.run("ode"))
    measured = f"{own / other:.1f}× the time of Erlang stages ({1e3 * own:.0f} ms)"
    return Row("A situation report with nine Gamma and LogNormal stays", measured, "3×", own <= 3 * other)


def rows() -> list[Row]:
    return [compare(1), compare(100), *published(), stays()]


if __name__ == "__main__":
    report(rows())
