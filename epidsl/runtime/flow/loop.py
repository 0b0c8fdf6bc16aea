"""Solves ordinary differential equations with the explicit pair, until they turn out stiff."""

from epidsl.runtime.flow import pair, scales, steps
from epidsl.runtime.flow.events import settle_once
from epidsl.runtime.flow.rates import copy
from epidsl.runtime.flow.reactants import derive
from epidsl.runtime.flow.records import Flow, Halt, Solve, halt
from epidsl.runtime.jit import kernel, template

_STEPS_BETWEEN_REVIEWS = 500
# A step of the stiff solver costs about this many instructions, and it needs about so many steps.
_STIFF_STEP, _STIFF_STEPS = 200_000, 500


@template
def advance(net: Flow, run: Solve) -> None:
    for _ in range(run.budget):
        if run.status != Halt.GOING:
            return
        if run.unsettled:
            if not settle_once(net, run):
                steps.set_out(net, run)
                derive(net, run, run.time, run.state, pair.slope(run, 0))
            continue
        steps.propose(net, run)
        for stage in range(1, pair.STAGES):
            derive(net, run, pair.prepare_stage(run, stage), run.trial, pair.slope(run, stage))
        scales.set_scale(net, run, pair.slope(run, 0), pair.slope(run, pair.STAGES - 1), 0.0)
        error = pair.error(net, run)
        if scales.allows_rounding(net, run, error):
            error = pair.error(net, run)
        if steps.judge(net, run, error):
            run.strained += pair.is_strained(run)
            pair.fit_interpolant(net, run)
            steps.conclude(net, run)
            copy(pair.slope(run, pair.STAGES - 1), pair.slope(run, 0))
            _review(net, run)


@kernel
def _review(net: Flow, run: Solve) -> None:
    """Gives up where stability keeps the steps so short that an implicit method would reach the next stop sooner."""
    run.taken += 1
    if run.taken < _STEPS_BETWEEN_REVIEWS:
        return
    work = (run.stop - run.time) / run.step * (len(net.rate_code) + 20 * net.size + 200)
    if 2 * run.strained > run.taken and work > _STIFF_STEP * _STIFF_STEPS and not run.unsettled:
        halt(run, Halt.STIFF, 0, 0.0)
    run.taken, run.strained = 0, 0
