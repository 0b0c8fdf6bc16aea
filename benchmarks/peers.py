"""Each peer at its best. Only simulating and storing the outputs is timed, never loading or converting.

A loader gives a function for each of the peer's algorithms, from a number of runs to the seconds that they took and
the `Workload.watched` total of each run, averaged over the output times.
"""

import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from workloads import Workload

Timed = tuple[float, Sequence[float]]
Algorithms = dict[str, Callable[[int], Timed]]


def rebop(workload: Workload) -> Algorithms:
    from rebop import Gillespie

    model = Gillespie()
    for reaction in workload.reactions:
        model.add_reaction(reaction.rate, list(reaction.reactants), list(reaction.products))
    core = model.gillespie
    core.set_init(workload.initial)

    def simulate(sparse: bool, runs: int) -> Timed:
        began = time.perf_counter()
        paths = [core.run(workload.until, workload.steps, {}, seed=run + 1, sparse=sparse)[1] for run in range(runs)]
        return time.perf_counter() - began, [workload.statistic(path) for path in paths]

    return {"dense": partial(simulate, False), "sparse": partial(simulate, True)}


def gillespy2(workload: Workload) -> Algorithms:
    import gillespy2 as peer

    # It looks for SCons on the path.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    model = peer.Model(name="model")
    model.add_species([peer.Species(name, count, mode="discrete") for name, count in workload.initial.items()])
    for number, reaction in enumerate(workload.reactions):
        model.add_parameter(rate := peer.Parameter(f"k{number}", repr(reaction.rate)))
        reactants, products = dict(Counter(reaction.reactants)), dict(Counter(reaction.products))
        model.add_reaction(peer.Reaction(f"r{number}", reactants, products, rate=rate))
    model.timespan(np.linspace(0, workload.until, workload.steps + 1))
    solver = peer.SSACSolver(model=model)

    def simulate(runs: int) -> Timed:
        began = time.perf_counter()
        paths = solver.run(number_of_trajectories=runs, seed=1)
        return time.perf_counter() - began, [workload.statistic(path) for path in paths]

    return {"C++ SSA": simulate}


def roadrunner(workload: Workload) -> Algorithms:
    from roadrunner import RoadRunner

    runner = RoadRunner(_sbml(workload))
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.timeCourseSelections = list(workload.initial)

    def simulate(runs: int) -> Timed:
        runner.integrator.seed = 1
        seconds, statistics = 0.0, []
        for _ in range(runs):
            runner.reset()
            began = time.perf_counter()
            path = runner.simulate(0, workload.until, workload.steps + 1)
            seconds += time.perf_counter() - began
            statistics.append(workload.statistic(dict(zip(workload.initial, np.array(path).T, strict=True))))
        return seconds, statistics

    return {"Gillespie": simulate}


def copasi(workload: Workload) -> Algorithms:
    import basico

    model = basico.load_model_from_string(_sbml(workload))
    task = model.getTask("Time-Course")

    def simulate(method: str, runs: int) -> Timed:
        options = {"method": method, "max_steps": 2**31 - 1, "use_seed": False, "automatic": False, "model": model}
        basico.run_time_course(duration=1e-9, intervals=1, **options)
        task.getProblem().setDuration(float(workload.until))
        task.getProblem().setStepNumber(workload.steps)
        seconds, statistics = 0.0, []
        for _ in range(runs):
            task.initializeRaw(task.OUTPUT_UI)
            began = time.perf_counter()
            if not task.processRaw(True):
                raise RuntimeError("the time course failed")
            seconds += time.perf_counter() - began
            task.restore()
            series = task.getTimeSeries()
            places = {series.getTitle(place): place for place in range(series.getNumVariables())}
            rows = range(series.getRecordedSteps())
            path = {name: [series.getData(row, places[name]) for row in rows] for name in workload.watched}
            statistics.append(workload.statistic(path))
        return seconds, statistics

    return {"direct": partial(simulate, "directMethod"), "next reaction": partial(simulate, "stochastic")}


def _sbml(workload: Workload) -> str:
    """Not by epidsl's own converter, so that the check of the means does not rest on it."""
    import libsbml

    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    substance = model.createUnitDefinition()
    substance.setId("substance")
    substance.createUnit().setKind(libsbml.UNIT_KIND_ITEM)
    compartment = model.createCompartment()
    compartment.setId("cell")
    compartment.setSize(1)
    for name, count in workload.initial.items():
        species = model.createSpecies()
        species.setId(name)
        species.setCompartment("cell")
        species.setInitialAmount(count)
    for number, arrow in enumerate(workload.reactions):
        reaction = model.createReaction()
        reaction.setId(f"r{number}")
        reaction.setReversible(False)
        for side, create in ((arrow.reactants, reaction.createReactant), (arrow.products, reaction.createProduct)):
            for name, copies in Counter(side).items():
                reference = create()
                reference.setSpecies(name)
                reference.setStoichiometry(copies)
        law = reaction.createKineticLaw()
        law.setMath(libsbml.parseL3Formula(" * ".join(["cell", "k", *arrow.reactants])))
        rate = law.createParameter()
        rate.setId("k")
        rate.setValue(arrow.rate)
    return libsbml.writeSBMLToString(document)


LOADERS = {"rebop": rebop, "GillesPy2": gillespy2, "libRoadRunner": roadrunner, "COPASI": copasi}
PACKAGES = ("rebop", "gillespy2", "libroadrunner", "copasi-basico", "python-libsbml", "scons")
