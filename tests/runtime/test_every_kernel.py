"""Each kernel once, against the final size of an SIR epidemic. CI runs this with the oldest numba too.

The stochastic runs start from 1,000 cases in a million, so chance moves the final size by under 0.2% of itself. The
allowance of 2% is mostly for the bias of fixed steps, and a false alarm has a chance below 1e-9.
"""

import math

import pytest
from scipy import optimize

import epidsl

INFECTION = "time 0..300\ncompartment S = 1e6, I = 1000, R\nS + I -> 2 I @ 0.2e-6\n"
STEPS = "time 0..300 discrete\ncompartment S = 1e6, I = 1000, R\nS -> I @ 1 - exp(-0.2e-6 * I)\n"
RECOVERY = "I -> R @ 0.1\n"
STAY = "I|T -> R @ T + Gamma(shape=2, mean=10)\n"
STIFF = "compartment A = 1, B\nA -> B @ 1e6\nB -> A @ 1e6\n"
# With R0 = 2, whatever the distribution of the stay.
FINAL_SIZE = 1e6 - optimize.brentq(lambda left: math.log(left / 1e6) + 2e-6 * (1.001e6 - left), 1, 5e5)


@pytest.mark.parametrize(
    ("text", "method", "runs"),
    [
        pytest.param(INFECTION + RECOVERY, "exact", 1, id="direct"),
        pytest.param(INFECTION + RECOVERY, "exact", 16, id="lanes"),
        pytest.param(INFECTION + STAY, "exact", 1, id="general"),
        pytest.param(INFECTION + STAY, "tau", 1, id="tau"),
        pytest.param(INFECTION + RECOVERY, "binomial", 1, id="binomial"),
        pytest.param(STEPS + RECOVERY, "exact", 1, id="discrete"),
        pytest.param(INFECTION + RECOVERY, "langevin", 1, id="sde"),
        pytest.param(INFECTION + RECOVERY + STIFF, "ode", 1, id="stiff"),
        pytest.param(INFECTION + STAY, "ode", 1, id="renewal"),
    ],
)
def test_the_final_size(text, method, runs):
    result = epidsl.parse(text).run(method, times=[300], runs=runs, seed=1)
    assert 1e6 - result["S"] == pytest.approx(FINAL_SIZE, rel=0.02)
