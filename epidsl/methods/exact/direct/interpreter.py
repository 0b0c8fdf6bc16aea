"""Stands in for a model's own kernel while a command is too short to repay compiling that.

So a run after an edit of the arrows starts at once. Both kernels do the same arithmetic, and give the same path.
"""

import numpy as np

from epidsl.ir.backends import table
from epidsl.ir.program import Program, Stage
from epidsl.methods.exact.direct.kernel.interpreted import RateTable
from epidsl.methods.exact.direct.kernel.loop import DirectRun
from epidsl.methods.exact.direct.plan import DirectPlan, changes_of
from epidsl.methods.job import Job
from epidsl.model import network as net
from epidsl.model.evaluate import apply
from epidsl.runtime import cache

# The instructions that are interpreted before the model's own kernel is compiled. They take about half a second.
_WORTH_COMPILING = 100_000_000

_LOOP = """\
from epidsl.methods.exact.direct.kernel import interpreted, lanes
from epidsl.runtime.jit import entry


@entry(interpreted.RateTable, lanes.LaneRuns)
def advance(table, run):
    interpreted.advance(table, run)
"""


class Interpreter:
    """Has the `advance` of a compiled kernel. Each thread needs one of its own."""

    def __init__(self, job: Job, plan: DirectPlan) -> None:
        self._source, self._announce, self._work = plan.source, job.watcher.compiling, 0
        self._table = _rate_table(job.network, plan)
        self._table.value_function = cache.load(table.values_source(), self._announce).value.address

    def advance(self, run: DirectRun) -> None:
        if self._work > _WORTH_COMPILING:
            cache.load(self._source, self._announce).advance(run)
            return
        before, run_before = run.fired, run.index
        cache.load(_LOOP, self._announce).advance(self._table, run)
        fired = run.fired - before if run.index == run_before else run.events[run_before - run.first :].sum()
        self._work += int(fired) * (len(self._table.values) + 5)


def _rate_table(network: net.Network, plan: DirectPlan) -> RateTable:
    """The arithmetic is that of the careful rates in `plan`."""
    program = Program()
    known = {node: program.input(Stage.STATE) for node in plan.slots}
    shares: dict[int, int] = {}
    for constant, is_share in plan.origins:
        (shares if is_share else known)[constant] = program.input(Stage.STATE)
    for index in network.needs((transition.value for transition in network.transitions), stop=known.__contains__):
        if index not in known:
            node, operands = network.nodes[index], [known[operand] for operand in network.nodes[index].operands]
            known[index] = (
                apply(node.shape, program, operands) if isinstance(node, net.Computed) else program.total(operands)
            )
    rates = []
    for transition in network.transitions:
        rate, present = known[transition.value], program.literal(1.0)
        for state, copies in transition.reactants.items():
            present = program.both(present, program.at_least(known[state], program.literal(copies)))
            for taken in range(copies if transition.arrow.kind == "mass action" else 0):
                left = program.minus(known[state], program.literal(taken))
                rate = program.product(
                    rate, program.quotient(left, program.literal(taken + 1)) if taken else known[state]
                )
        rate = program.choose(present, rate, program.literal(0.0))
        probabilities = (outcome.probability for outcome in transition.outcomes)
        rates += [rate if share is None else program.product(rate, shares[share]) for share in probabilities]
    code, changes = table.encode(program, program.needs(rates)), changes_of(network, list(plan.slots))
    return RateTable(code=code, values=program.values, rates=rates, sums=np.zeros(len(rates)), changes=changes)
