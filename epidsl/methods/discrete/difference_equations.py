"""Method `ode` in discrete time: the difference equations."""

import math
from dataclasses import replace

from epidsl.diagnostics.errors import UsageError
from epidsl.methods.discrete import driver as discrete
from epidsl.methods.job import Job, Prepared
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.expressions import Expr
from epidsl.model.means import is_random, with_means
from epidsl.model.shapes import slot
from epidsl.model.together import is_bookkeeping

_SHARE = ex.multiply((slot(0), ex.reciprocal(slot(1))))
_SHARE_OF_THOSE_THERE = ex.multiply((ex.Apply.of("minimum", slot(0), slot(1)), ex.reciprocal(slot(2))))
_PART_OF_THE_WAY = ex.add((slot(0), ex.multiply((ex.add((slot(1), ex.negated(slot(2)))), ex.reciprocal(slot(3))))))


def kernel_source(network: net.Network) -> str:
    return discrete.kernel_source(mean_network(network))


def prepare(job: Job) -> Prepared:
    for name in ("rtol", "atol", "dt"):
        if getattr(job, name) is not None:
            raise UsageError(f"in discrete time the method ode takes whole steps, and has no {name}")
    return discrete.prepare_steps(job, mean_network(job.network), fractional=True)


def mean_network(network: net.Network) -> net.Network:
    """Replaces draws with their means. An event with a random period does its average share in every step."""
    means = with_means(network, guarded=True)
    nodes = [*means.nodes, net.Constant(1.0, True)]

    def computed(shape: Expr, *operands: int) -> int:
        nodes.append(net.Computed(shape, operands))
        return len(nodes) - 1

    def share(step: net.Step, period: int) -> net.Step:
        if is_bookkeeping(means, step):
            return step
        if step.source is not None:
            return replace(step, amount=computed(_SHARE_OF_THOSE_THERE, step.amount, step.source, period))
        if step.action.verb == "set" and step.target is not None:
            # A value that is set more often than once a step is simply set.
            slower = computed(ex.Apply.of("maximum", slot(0), slot(1)), period, len(means.nodes))
            return replace(step, amount=computed(_PART_OF_THE_WAY, step.target, step.amount, step.target, slower))
        return replace(step, amount=computed(_SHARE, step.amount, period))

    interventions = []
    for given, event in zip(network.interventions, means.interventions, strict=True):
        trigger = event.trigger
        if isinstance(given.trigger, net.Period) and is_random(network, given.trigger.length):
            assert isinstance(trigger, net.Period)
            first = trigger.first if trigger.first in (None, math.inf) else float(math.ceil(trigger.first or 0))
            steps = tuple(share(step, trigger.length) for step in event.steps)
            interventions.append(
                net.Intervention(event.event, net.Period(len(means.nodes), first, trigger.last), steps)
            )
        else:
            interventions.append(event)
    return replace(means, nodes=tuple(nodes), interventions=tuple(interventions))
