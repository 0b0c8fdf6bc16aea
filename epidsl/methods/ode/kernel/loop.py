"""Solves ordinary differential equations with the explicit pair, until they turn out stiff."""

from epidsl.methods.ode.kernel import dormand_prince, steps, tolerances
from epidsl.methods.ode.kernel.events import settle_once
from epidsl.methods.ode.kernel.interpreter import copy
from epidsl.methods.ode.kernel.reactants import derive
from epidsl.methods.ode.kernel.records import OdeRun, OdeStatus, OdeTables, halt
from epidsl.runtime.jit import kernel, template

_STEPS_BETWEEN_REVIEWS = 500
# A step of the stiff solver costs about this many instructions, and it needs about so many steps.
_STIFF_STEP, _STIFF_STEPS = 200_000, 500


@template
def advance(tables: OdeTables, run: OdeRun) -> None:
    for _ in range(run.budget):
        if run.status != OdeStatus.GOING:
            return
        if run.unsettled:
            if not settle_once(tables, run):
                steps.set_out(tables, run)
                derive(tables, run, run.time, run.state, dormand_prince.slope(run, 0))
            continue
        steps.propose(tables, run)
        for stage in range(1, dormand_prince.STAGES):
            derive(tables, run, dormand_prince.prepare_stage(run, stage), run.trial, dormand_prince.slope(run, stage))
        tolerances.set_scale(
            tables, run, dormand_prince.slope(run, 0), dormand_prince.slope(run, dormand_prince.STAGES - 1), 0.0
        )
        error = dormand_prince.error(tables, run)
        if tolerances.allows_rounding(tables, run, error):
            error = dormand_prince.error(tables, run)
        if steps.judge(tables, run, error):
            run.strained += dormand_prince.is_strained(run)
            dormand_prince.fit_interpolant(tables, run)
            steps.conclude(tables, run)
            copy(dormand_prince.slope(run, dormand_prince.STAGES - 1), dormand_prince.slope(run, 0))
            _review(tables, run)


@kernel
def _review(tables: OdeTables, run: OdeRun) -> None:
    """Gives up where stability keeps the steps so short that an implicit method would reach the next stop sooner."""
    run.taken += 1
    if run.taken < _STEPS_BETWEEN_REVIEWS:
        return
    work = (run.stop - run.time) / run.step * (len(tables.rate_code) + 20 * tables.size + 200)
    if 2 * run.strained > run.taken and work > _STIFF_STEP * _STIFF_STEPS and not run.unsettled:
        halt(run, OdeStatus.STIFF, 0, 0.0)
    run.taken, run.strained = 0, 0
