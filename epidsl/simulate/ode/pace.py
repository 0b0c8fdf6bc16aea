"""Has the steps of renewal equations taken, and notices when stiffness or chatter keeps them short."""

from collections.abc import Callable
from types import ModuleType

from epidsl.codegen.flow import FlowPlan
from epidsl.codegen.flow_sliding import compared
from epidsl.runtime.flow.records import Halt, Solve
from epidsl.simulate.ode.channels import Channels

_STEPS_BETWEEN_REVIEWS = 400
# The explicit steps that cost about as much as an implicit solve. A continuous law makes each read the whole past.
_WORTH_FIXED, _WORTH_CONTINUOUS = 200_000, 4000
# So many crossings in a row, each within this share of the run after the last, are chatter.
_MANY_CROSSINGS, _BRIEF = 200, 1e-8


class Pace:
    def __init__(self, plan: FlowPlan, run: Solve, channels: Channels, kernel: ModuleType) -> None:
        self._plan, self._run, self._channels, self._kernel = plan, run, channels, kernel
        self._step: Callable[[Callable[[], bool]], None] = self._explicitly
        self._reviewed, self._crossings = run.time, 0

    def advance(self, wanted: Callable[[], bool]) -> None:
        run, held = self._run, self._plan.tables.held
        before = run.time
        self._step(wanted)
        is_brief = run.crossed and run.status == Halt.GOING and run.time - before < _BRIEF * (run.end - run.start)
        self._crossings = self._crossings + 1 if is_brief else 0
        # The kernel notices it too, but only after many more steps, each of which is kept.
        if self._crossings > _MANY_CROSSINGS + 2 * len(held) and compared(self._plan.tape, int(held[run.culprit])):
            run.status = Halt.CHATTER

    def _explicitly(self, _wanted: Callable[[], bool]) -> None:
        run, past = self._run, self._channels.past
        if not self._channels.make_room():
            run.status = Halt.NEEDS_ROOM
        self._kernel.advance(self._plan.tables, run, past)
        if run.taken < _STEPS_BETWEEN_REVIEWS:
            return
        worth = _WORTH_CONTINUOUS if len(past.tails) else _WORTH_FIXED
        if 2 * run.strained > run.taken and (run.end - run.time) * run.taken > worth * (run.time - self._reviewed):
            # Imported only now, as SciPy's solvers take longer to import than most models to solve.
            from epidsl.simulate.ode.stiff import solve_to_stop
            from epidsl.simulate.ode.stiff_renewal import RenewalEquations

            equations = RenewalEquations(self._plan, run, self._kernel, self._channels)
            self._step = lambda wanted: solve_to_stop(equations, wanted)
        run.taken, run.strained, self._reviewed = 0, 0, run.time
