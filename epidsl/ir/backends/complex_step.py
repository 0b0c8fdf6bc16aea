"""The back end for arrays that may be complex, as they are in a Laplace transform and in a complex-step derivative.

The complex step gives f'(x) = Im f(x + ih) / h to rounding (Squire and Trapp, 1998). NumPy orders complex numbers by
their real parts first, so at a kink the step gives the derivative towards larger counts.
"""

import operator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from epidsl.ir.forms import arrays
from epidsl.ir.operations import ARRAYS, OPERATIONS, Operation, backend_of

# Stands for an infinite derivative, but leaves 0 when it is multiplied by 0.
STEEP = 1e60

LOG1P, EXPM1 = OPERATIONS["log1p"], OPERATIONS["expm1"]
# This occurs in formulas that algebra gives, and in no kernel.
GAMMA = Operation("gamma", ("x",), special.gamma)
# A power whose exponent is a whole number below 3, which needs no care at 0.
LOW_POWER = Operation("low_power", ("a", "b"), np.power)


def _times(a: Any, b: Any) -> Any:
    product = a * b
    return product if np.isfinite(product).all() else np.where((a == 0) | (b == 0), 0.0, product)


def _power(base: Any, exponent: Any) -> Any:
    """At 0, where the complex step would give the slope of a chord, a power is flat or infinitely steep."""
    result = np.power(base, exponent)
    if not np.iscomplexobj(base) or not (edge := (base.real == 0) & (np.real(exponent) > 0) & (exponent != 1)).any():
        return result
    return np.where(edge, base * np.where(np.real(exponent) < 1, STEEP, 0), result)


def _remainder(a: Any, b: Any) -> Any:
    """The value is that of a run, and the imaginary part carries the derivative."""
    rest = arrays.mod(np.real(a), np.real(b))
    return rest + (a - np.real(a) - (b - np.real(b)) * np.rint((np.real(a) - rest) / np.real(b)))


def _to_first_order(operation: Operation, *operands: Any) -> Any:
    """f(x + ih) = f(x) + ih f'(x), which is all that a complex step needs of a function of real numbers."""
    reals = list(map(np.real, operands))
    value = operation.array(*reals)
    derivatives = operation.partials(_REAL, *reals) if operation.partials else ()
    for derivative, operand in zip(derivatives, operands, strict=False):
        if np.iscomplexobj(operand):
            value = value + 1j * arrays.mass(np.clip(derivative, -STEEP, STEEP), operand.imag)
    return value


def _form(operation: Operation) -> Any:
    is_real_function = operation.spelling and operation.name not in _ANALYTIC
    is_real = is_real_function or operation.name == "polygamma"
    return _FORMS.get(operation.name, partial(_to_first_order, operation) if is_real else operation.array)


_REAL = SimpleNamespace(**vars(ARRAYS), literal=float)
# The functions whose NumPy forms serve for all complex numbers.
_ANALYTIC = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh", "sinh", "cosh", "expm1", "minimum", "maximum")
# Where the table's form for real arrays is wrong for complex ones, or needlessly slow.
_FORMS: dict[str, Any] = {
    "plus": operator.add,
    "product": operator.mul,
    "times": _times,
    "power": _power,
    "absolute": lambda a: np.where(a < 0, -a, a),
    # NumPy's own loses digits for complex numbers.
    "log1p": special.log1p,
    "mod": _remainder,
    "choose": np.where,
    "less": np.less,
    "at_most": np.less_equal,
    "greater": np.greater,
    "at_least": np.greater_equal,
    "equal": lambda a, b: np.real(a) == np.real(b),
    "unequal": lambda a, b: np.real(a) != np.real(b),
    "both": np.logical_and,
    "either": np.logical_or,
    "negation": np.logical_not,
}

COMPLEX_ARRAYS = backend_of(_form)
vars(COMPLEX_ARRAYS).update({operation.name: operation.array for operation in (GAMMA, LOW_POWER)})
