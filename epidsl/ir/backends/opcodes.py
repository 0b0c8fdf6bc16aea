"""The format of the table back end, as kernels read it.

Code is a list of instructions, each of `WIDTH` numbers: an opcode, the register of the result, and three operands.
"""

WIDTH = 5
# STEPS and RAMPS are the curves `schedule` and `interpolate`, whose second operand is the number of the curve.
# HOLD copies a switch. It is left out of the code that runs within a step, so that the rates are smooth there.
# HOLD_SIDE is for either side of an equality, both of which hold at the moment of a crossing.
# DOT is a weighted sum, whose weights are in a table that goes by its register. Its operand is its first term.
# The opcodes from GENERATED up are those of the generated functions.
TIMES, MASS, PLUS, MINUS, OVER, DOT, STEPS, RAMPS, HOLD, HOLD_SIDE, GENERATED = range(11)
