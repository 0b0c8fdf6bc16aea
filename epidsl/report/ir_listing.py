"""A model's IR as text, with every parameter that does not shape the model as an input."""

from collections.abc import Iterator

from epidsl.diagnostics.records import printable
from epidsl.ir.program import Stage
from epidsl.methods.ode.program import OdeProgram
from epidsl.model import network as net
from epidsl.model.parameters import ParameterProgram, decides_structure, followers
from epidsl.model.template import Template
from epidsl.syntax.spelling import member_name, number_text

_INPUTS = net.State | net.Firings | net.Draw | net.Past | net.Increase | net.Lag | net.Integral | net.Reproduction


def ir_listing(network: net.Network) -> str:
    constants, names = network.constants, [family.name for family in network.spec.of_kind("param")]
    reach = {name: followers(constants, {name}) for name in names}
    derived = {other for name in names for other in reach[name] - {name}}
    chosen = [name for name in names if name not in derived and not decides_structure(constants, reach[name])]
    free = [(name, member) for name in chosen for member in constants.members[name]]
    template = Template(network, ParameterProgram(constants, {key: position for position, key in enumerate(free)}))
    inputs = [index for index, node in enumerate(network.nodes) if isinstance(node, _INPUTS)]
    registers = {node: register for register, node in enumerate(inputs)}
    point = template.parameters.program.values
    program = OdeProgram(network, registers, len(inputs), range(len(inputs)), template, point)
    outputs = [(name, program.node(node)) for name, node in _outputs(network)]
    leaves = {register: _input_name(network, node) for node, register in registers.items()} | {program.time: "t"}
    leaves |= {register: member_name(*free[position]) for position, register in program.parameters.items()}

    def operand(register: int) -> str:
        return number_text(program.values[register]) if program.is_literal(register) else f"%{register}"

    lines = []
    for register in program.needs(register for _, register in outputs):
        operation, stage = program.operations[register], program.stages[register]
        if stage != Stage.LITERAL:
            call = operation and f"{operation.name}({', '.join(map(operand, program.operands[register]))})"
            value = f" = {number_text(program.values[register])}" * (stage == Stage.PARAMETER)
            lines.append(f"{f'%{register} = {call or leaves[register]}':<39} # {stage.name.lower()}{value}")
    lines += ["", *(f"{name}: {operand(register)}" for name, register in outputs)]
    return "".join(f"{printable(line)}\n" for line in lines)


def _input_name(network: net.Network, index: int) -> str:
    node = network.nodes[index]
    if isinstance(node, net.State | net.Firings):
        return node.name
    return f"draw on {node.span.line_text}" if isinstance(node, net.Draw) else type(node).__name__.lower()


def _outputs(network: net.Network) -> Iterator[tuple[str, int]]:
    """What the model asks to be computed, each with its node."""
    for state, initial in enumerate(network.initials):
        yield f"initial {network.state(state).name}", initial.value
    for transition in network.transitions:
        arrow = f"{network.describe(transition)} ({transition.arrow.kind})"
        yield arrow, transition.value
        shares = (outcome.probability for outcome in transition.outcomes)
        yield from ((f"branch {n} of {arrow}", share) for n, share in enumerate(shares, 1) if share is not None)
    for event in network.interventions:
        if isinstance(event.trigger, net.Condition):
            yield f"condition on {event.event.span.line_text}", event.trigger.holds
            if event.trigger.delay is not None:
                yield f"delay on {event.event.span.line_text}", event.trigger.delay
        elif isinstance(event.trigger, net.Period):
            yield f"period on {event.event.span.line_text}", event.trigger.length
    for step in (*(step for event in network.interventions for step in event.steps), *network.phase_steps):
        yield f"{step.action.verb} on {step.action.span.line_text}", step.amount
    for diffusion in network.diffusions:
        yield f"noise {diffusion.process} of {network.state(diffusion.state).name}", diffusion.coefficient
    for family in network.spec.of_kind("observe"):
        yield from (
            (f"observe {member_name(family.name, key)}", node) for key, node in network.members[family.name].items()
        )
    for index, node in enumerate(network.nodes):
        if isinstance(node, net.Draw):
            name = _input_name(network, index)
            yield from ((f"argument {n} of the {name}", operand) for n, operand in enumerate(node.operands[1:], 1))
        elif isinstance(node, net.Integral):
            yield f"integrand on {node.span.line_text}", node.operands[0]
