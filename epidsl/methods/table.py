"""The table of methods: one record for each, which says what it can do."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """`driver` is the module with the method's `prepare(job)`, and `discrete_driver` that for discrete time, if any.

    `tuning` has the options that it takes. One that `counts_individuals` has whole counts and draws from distributions;
    any other has real counts, and puts means in place of draws. With `demographic_noise`, arrows fire at random.
    One that `has_lags` lets a rate, an event or an integral read a `lag`. Every method lets the outputs do so.
    """

    driver: str
    tuning: tuple[str, ...] = ()
    discrete_driver: str | None = None
    counts_individuals: bool = False
    demographic_noise: bool = False
    is_deterministic: bool = False
    # Whether a stay may read a var or the time, and its branches the counts.
    has_changing_stays: bool = True
    # Whether an arrow may take two individuals away in one firing.
    takes_two: bool = True
    has_lags: bool = False


METHODS = {
    "exact": Method(
        "epidsl.methods.exact.driver",
        (),
        "epidsl.methods.discrete.driver",
        counts_individuals=True,
        demographic_noise=True,
        has_lags=True,
    ),
    "tau": Method("epidsl.methods.tau.driver", ("rtol", "dt"), counts_individuals=True, demographic_noise=True),
    "binomial": Method(
        "epidsl.methods.binomial.driver",
        ("dt",),
        counts_individuals=True,
        demographic_noise=True,
        takes_two=False,
        has_lags=True,
    ),
    "ode": Method(
        "epidsl.methods.ode.driver",
        ("rtol", "atol", "dt"),
        "epidsl.methods.discrete.difference_equations",
        is_deterministic=True,
        has_lags=True,
    ),
    "sde": Method("epidsl.methods.sde.driver", ("dt",), has_changing_stays=False),
    "langevin": Method("epidsl.methods.sde.langevin", ("dt",), demographic_noise=True, has_changing_stays=False),
}
