"""The two main loops for y' = f(t, y): the explicit one, which also fires the events, and that for stiff stretches.

Each returns after `budget` tries of a step, or when `is_stiff` says that it is the other's turn.
"""

from epidsl.methods.ode.kernel import bdf as implicit
from epidsl.methods.ode.kernel import dormand_prince, steps, tolerances
from epidsl.methods.ode.kernel.events import fire_next_action, open_agenda
from epidsl.methods.ode.kernel.interpreter import copy
from epidsl.methods.ode.kernel.reactants import derive
from epidsl.methods.ode.kernel.records import STAGES, Bdf, OdeRun, OdeStatus, OdeTables, stage
from epidsl.runtime.jit import template


@template
def advance(tables: OdeTables, run: OdeRun) -> None:
    for _ in range(run.budget):
        if run.status != OdeStatus.GOING or (run.is_stiff and not run.at_stop):
            return
        if not run.steps:
            open_agenda(tables, run)
        run.steps += 1
        if run.at_stop:
            if run.status == OdeStatus.GOING and not fire_next_action(tables, run):
                steps.find_next_stop(tables, run)
                derive(tables, run, run.time, run.state, stage(run, 0))
            continue
        steps.choose_end(tables, run)
        for number in range(1, STAGES):
            derive(tables, run, dormand_prince.prepare_stage(run, number), run.trial, stage(run, number))
        tolerances.set_scale(tables, run, 0.0)
        error = dormand_prince.error(run)
        if tolerances.allows_rounding(tables, run, error):
            error = dormand_prince.error(run)
        if dormand_prince.accepts(tables, run, error):
            dormand_prince.watch_stiffness(run)
            if steps.needs_dense_output(tables, run):
                dormand_prince.fit_dense_output(run)
            steps.accept(tables, run, steps.root_of_step(tables, run))
            copy(stage(run, STAGES - 1), stage(run, 0))


@template
def advance_stiff(tables: OdeTables, run: OdeRun, bdf: Bdf) -> None:
    for _ in range(run.budget):
        # The explicit method needs this derivative too, when it takes over.
        if not bdf.order:
            derive(tables, run, run.time, run.state, stage(run, 0))
        if run.status != OdeStatus.GOING or run.at_stop or not run.is_stiff:
            return
        if not bdf.order:
            implicit.start(run, bdf)
        run.steps += 1
        steps.choose_end(tables, run)
        implicit.predict(tables, run, bdf, 0.0)
        iterates = True
        while iterates:
            derive(tables, run, run.step_end, run.trial, stage(run, 1))
            iterates = implicit.iterate(tables, run, bdf)
        if implicit.accepts(tables, run, bdf):
            if steps.needs_dense_output(tables, run):
                implicit.fit_dense_output(run, bdf)
            root = steps.root_of_step(tables, run)
            if not implicit.aims_at_root(run, bdf, root):
                steps.accept(tables, run, root)
                implicit.move_on(run, bdf)
        implicit.review(run, bdf)
