"""Gives each action code of its own for its amount, so that K actions do not each compute all K amounts."""

from collections.abc import Sequence

from epidsl.ir.backends.table import encode
from epidsl.methods.ode.kernel.records import OdeTables
from epidsl.methods.ode.program import OdeProgram
from epidsl.model import network as net
from epidsl.runtime.block import flat

_LONGEST = 64


def plan_amounts(program: OdeProgram, tables: OdeTables, actions: Sequence[net.Step], has_stays: bool) -> set[int]:
    """Must come after all else is lowered. Returns the registers that only the actions' own code computes."""
    first = len(program)
    tables.amount = amounts = [program.node(step.amount) for step in actions]
    own = {amount: _short_code(program, amount) for amount in set(amounts)}
    rows = [own[amount] or [] for amount in amounts]
    tables.reads_all = [own[amount] is None for amount in amounts]
    tables.amount_code_start, tables.amount_code = flat(encode(program, row) for row in rows)
    tables.amount_input_start, tables.amount_inputs = flat([at for at in row if at < tables.size] for row in rows)
    # Conditions are tested between any two events, and the driver of timed arrows reads values between actions.
    tables.refreshes_always = len(tables.condition) > 0 or has_stays
    return set(range(first, len(program))).difference(program.needs(amount for amount in own if own[amount] is None))


def _short_code(program: OdeProgram, amount: int) -> list[int] | None:
    """The registers that an amount needs, if they are few and follow from the unknowns and the time alone."""
    needed, pending = set[int](), [amount]
    while pending:
        register = pending.pop()
        if register not in needed and not program.is_constant(register):
            operands = program.operands[register]
            if len(needed) + len(operands) > _LONGEST or (register > program.time and not operands):
                return None
            needed.add(register)
            pending += operands
    return sorted(needed)
