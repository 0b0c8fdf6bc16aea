"""A warm solve by the method ode, beside libRoadRunner at the same tolerances."""

import libsbml
import numpy as np
import roadrunner
from measure import Row, best_seconds, report

import epidsl

END = 200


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
    return Row(f"Warm ODE solve, {len(counts)} compartments", measured, "1×", own <= other)


def rows() -> list[Row]:
    return [compare(1), compare(100)]


if __name__ == "__main__":
    report(rows())
