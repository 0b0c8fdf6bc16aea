"""The back end for arrays that may be complex, as they are in a Laplace transform and in a complex-step derivative.

The complex step gives f'(x) = Im f(x + ih) / h to rounding (Squire and Trapp, 1998). NumPy orders complex numbers by
their real parts first, so at a kink the step gives the derivative towards larger counts.
"""

import operator
from typing import Any

import numpy as np
from scipy import special

from epidsl.ir.forms import arrays
from epidsl.ir.operations import Operation, backend_of

# Stands for an infinite derivative, but leaves 0 when it is multiplied by 0.
STEEP = 1e60

# These occur in formulas that algebra gives, and in no kernel. NumPy's `log1p` loses digits for complex numbers.
LOG1P = Operation("log1p", ("x",), special.log1p)
EXPM1 = Operation("expm1", ("x",), np.expm1)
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


# Where the table's form for real arrays is wrong for complex ones, or needlessly slow.
_FORMS: dict[str, Any] = {
    "plus": operator.add,
    "product": operator.mul,
    "times": _times,
    "power": _power,
    "absolute": lambda a: np.where(a < 0, -a, a),
    "floor": lambda a: np.floor(np.real(a)),
    "ceil": lambda a: np.ceil(np.real(a)),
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

COMPLEX_ARRAYS = backend_of(lambda operation: _FORMS.get(operation.name, operation.array))
vars(COMPLEX_ARRAYS).update({operation.name: operation.array for operation in (LOG1P, EXPM1, GAMMA, LOW_POWER)})
