"""Looks at what a text means, without running it."""

import numpy as np

import epidsl
from epidsl.model.evaluate import on_states


def network(text, scenario=None, **params):
    return epidsl.parse(text)._network(scenario, params)


def faults(text, scenario=None, **params):
    """The code and line of each error and warning."""
    try:
        found = network(text, scenario, **params).warnings
    except epidsl.ModelError as error:
        found = error.diagnostics
    return [(diagnostic.code, diagnostic.line) for diagnostic in found]


def at_start(net, node, time=0.0):
    known = {state: np.float64(net.constant(initial.value)) for state, initial in enumerate(net.initials)}
    return float(on_states(net, [node], known | {net.time: np.float64(time)})[node])


def value(expression, declarations="", time=0.0):
    net = network(f"{declarations}\nobserve result = {expression}")
    return at_start(net, net.members["result"][()], time)


def arrows(text, scenario=None, **params):
    """Each written-out arrow, with what follows its `@` at the start."""
    net = network(text, scenario, **params)
    return {net.describe(transition): at_start(net, transition.value) for transition in net.transitions}


def initial(text, scenario=None, **params):
    net = network(text, scenario, **params)
    return {net.state(state).name: net.constant(it.value) for state, it in enumerate(net.initials)}
