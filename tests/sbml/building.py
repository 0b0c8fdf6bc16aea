"""Small SBML models for tests, and libRoadRunner as the judge of what they mean."""

from pathlib import Path

import numpy as np
import pytest

import epidsl

libsbml = pytest.importorskip("libsbml")
DATA = Path(__file__).parents[3] / "shared" / "data"


def data_files(pattern, quick_step=1):
    """All but one in each `quick_step` are slow tests."""
    absent = pytest.param(None, marks=pytest.mark.skip(reason=f"the public data are not in {DATA}"))
    paths = enumerate(sorted(DATA.glob(pattern)))
    return [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (n % quick_step > 0)) for n, path in paths] or [
        absent
    ]


def fill(element, **attributes):
    for name, value in attributes.items():
        setter = getattr(element, f"set{name[0].upper()}{name[1:]}")
        setter(libsbml.parseL3Formula(value) if name == "math" else value)
    return element


class Builder:
    def __init__(self, level=3, version=2, size=1.0):
        self.document = libsbml.SBMLDocument(level, version)
        self.model = self.document.createModel()
        self.space = fill(self.model.createCompartment(), id="V", size=size, constant=True, spatialDimensions=3)

    def species(self, name, amount=None, **attributes):
        usual = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
        given = {} if amount is None else {"initialAmount": amount}
        return fill(self.model.createSpecies(), id=name, compartment="V", **usual | given | attributes)

    def params(self, constant=True, **values):
        for name, value in values.items():
            fill(self.model.createParameter(), id=name, value=value, constant=constant)

    def reaction(self, name, reactants, products, law, reversible=False, **local):
        reaction = fill(self.model.createReaction(), id=name, reversible=reversible, fast=False)
        for side, create in ((reactants, reaction.createReactant), (products, reaction.createProduct)):
            for species, copies in side.items():
                fill(create(), species=species, stoichiometry=copies, constant=True)
        kinetics = fill(reaction.createKineticLaw(), math=law)
        create = kinetics.createLocalParameter if self.model.getLevel() == 3 else kinetics.createParameter
        for key, value in local.items():
            fill(create(), id=key, value=value)
        return reaction

    def rate(self, name, formula):
        fill(self.model.createRateRule(), variable=name, math=formula)

    def rule(self, name, formula):
        fill(self.model.createAssignmentRule(), variable=name, math=formula)

    def initially(self, name, formula):
        fill(self.model.createInitialAssignment(), symbol=name, math=formula)

    def event(self, trigger, initial=True, persistent=True, early=True, priority=None, **values):
        event = fill(self.model.createEvent(), id=f"e{self.model.getNumEvents()}", useValuesFromTriggerTime=early)
        fill(event.createTrigger(), math=trigger, initialValue=initial, persistent=persistent)
        if priority:
            fill(event.createPriority(), math=priority)
        for name, formula in values.items():
            fill(event.createEventAssignment(), variable=name, math=formula)
        return event

    def save(self, path):
        path.write_text(libsbml.writeSBMLToString(self.document), encoding="utf-8")
        return path


def by_roadrunner(path, names, times):
    roadrunner = pytest.importorskip("roadrunner")
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
    runner.integrator.maximum_num_steps = 1_000_000
    runner.timeCourseSelections = list(names)
    return dict(zip(names, np.array(runner.simulate(times=list(times))).T, strict=True))


def worst_gap(ours, theirs):
    """The largest difference in any column, as a share of that column's peak."""
    return max(np.abs(ours[name] - column).max() / (np.abs(column).max() or 1) for name, column in theirs.items())


def gap_to_roadrunner(path, times):
    document = libsbml.readSBMLFromFile(str(path))
    names = [species.getId() for species in document.getModel().getListOfSpecies()]
    result = epidsl.load(path).run("ode", times=times)
    ours = {name: result[f"{name}_" if name in ("t", "pi", "in") else name][0] for name in names}
    return worst_gap(ours, by_roadrunner(path, names, times))
