"""The cases that are recorded. They use only the public interface, so they run on any checkout.

A name starts with the method, where the case has one. Those that start with `exact/` must stay the same to the bit.
"""

import io
import json
import os
import random
import runpy
import sys
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import epidsl
from tests.support.random_models import Traits, seeded_model

Cases = Iterator[tuple[str, Callable[[], object]]]

_MODELS = Path(__file__).parents[1] / "promises" / "models"
_DATA = _MODELS.parent / "stored" / "outbreak.csv"
_METHODS = ("exact", "tau", "ode", "sde", "langevin")
# The long models stop early.
_UNTIL = {
    "covid": 120,
    "covid_serology": 120,
    "tuberculosis": 400,
    "two_strains": 300,
    "immigration": 12,
    "bistable": 3,
}
# The values include 0, 1 and that of another parameter, at which a plan may take another shape.
_VARIED = {
    "sir": ("beta", [0.5, 0.1, 1, 0, 0.5]),
    "age_groups": ("p", [0.05, 0.2, 0.03]),
    "metapopulation": ("K", [3, 4]),
    "seir": ("infectious", [4, 5.5]),
    "events": ("gamma", [0.3, 0.05, 1]),
    "curves": ("late", [1, 0, 0.9]),
    "sliding": ("limit", [100, 1e5]),
    "stiff": ("slow", [0.02, 1]),
    "stays": ("omega", [3, 7.5]),
    "steps": ("visits", [1, 8]),
    "noise": ("sigma", [0, 0.02, 0.1]),
}
_RANDOM = {
    "plain": Traits(plain=True),
    "events": Traits(timed=False),
    "timed": Traits(),
    "smooth": Traits(smooth=True, closed=True),
    "noisy": Traits(timed=False, smooth=True, noisy=True),
    "discrete": Traits(discrete=True),
}
_REPORTS = {
    **{name: {} for name in ("seir", "sliar", "svir", "age_groups", "bistable", "equations", "stays", "steps")},
    "sir": {"scan": {"beta": (0.01, 0.5)}},
    "noise": {"region": {"beta": (0.01, 1), "r": (0.05, 0.5)}},
}
# One of each form. Each has `k` in an argument, which is about 1.
_CONTINUOUS = (
    *("Uniform(1, 4 * k)", "Triangular(1, 2 * k, 5)", "Beta(2, 3 * k)", "Weibull(shape=1.5, scale=3 * k)"),
    *("Exponential(rate=0.4 * k)", "Exponential(mean=3 * k)", "Normal(6 * k, 0.5)"),
    *("Gamma(shape=2, mean=3 * k)", "Gamma(shape=2.5, rate=k)", "Gamma(shape=3, scale=k)", "Gamma(mean=3 * k, sd=1.3)"),
    *("LogNormal(mu=log(3 * k), sigma=0.4)", "LogNormal(mean=3 * k, sd=1.5)"),
)
_DISCRETE = (
    *("Poisson(3 * k)", "Binomial(6, 0.4 * k)", "Bernoulli(0.6 * k)", "DiscreteUniform(1, ceil(3.5 * k))"),
    *("Geometric(mean=3 * k)", "Geometric(p=0.4 * k)", "NegBinomial(mean=3 * k, size=2.5)"),
    "Choice([1, 2.5, 4], [k, 2, 1])",
)
_COMPOUND = (
    *("SumOf(3, Gamma(shape=2, mean=k))", "SumOf(2, Uniform(0, 3 * k))", "SumOf(2, Geometric(p=0.5))"),
    *("SumOf(3, Normal(2 * k, 0.3))", "SumOf(2, Poisson(k))", "Poisson(Gamma(shape=2, mean=3 * k))"),
    *(
        "LogNormal(mu=log(3 * k), sigma=0)",
        "LogNormal(mean=3 * k, sd=0)",
        "Uniform(2 * k, 2 * k)",
        "Exponential(rate=0 * k)",
    ),
    *("Normal(2 * k, 0)", "Poisson(0 * k)", "Bernoulli(k)", "Geometric(p=k)"),
)

_parse = cache(epidsl.parse)


def all_cases() -> Cases:
    for group in (_runs, _random_runs, _distributions, _sweeps, _fits, _analyses):
        yield from group()


@cache
def _load(name: str):
    return epidsl.load(_MODELS / f"{name}.epi")


def _run(model, method: str, runs: int = 3, **options) -> dict:
    result = model.run(method, runs=1 if method == "ode" else runs, seed=1, threads=1, **options)
    return {"t": result.t, "events": result.events, **{column: result[column] for column in result.columns}}


def _run_file(name: str, method: str, **options) -> dict:
    return _run(_load(name), method, until=_UNTIL.get(name), **options)


def _run_text(text: str, method: str, **options) -> dict:
    return _run(_parse(text), method, **options)


def _run_again(name: str, method: str) -> list[dict]:
    parameter, values = _VARIED[name]
    return [_run_file(name, method, runs=2, params={parameter: value}) for value in values]


def _runs() -> Cases:
    for method in _METHODS:
        for name in sorted(path.stem for path in _MODELS.glob("*.epi")):
            # The methods with noise are explicit, and would take very many steps.
            if name == "stiff" and method != "ode":
                continue
            yield f"{method}/run/{name}", partial(_run_file, name, method)
            if name in _VARIED:
                yield f"{method}/params/{name}", partial(_run_again, name, method)
        # From 16 runs up, exact takes them through vector lanes.
        yield f"{method}/many/sir", partial(_run_file, "sir", method, runs=40, every=20)
        yield f"{method}/scenario/age_groups", partial(_run_file, "age_groups", method, scenario="schools_closed")


def _random_runs() -> Cases:
    for kind, traits in _RANDOM.items():
        for seed in range(5):
            model = seeded_model(traits, random.Random(seed).choice([6, 40, 2000]), seed)
            for method in _METHODS:
                yield f"{method}/random/{kind}{seed}", partial(_run_text, model.padded, method, times=model.times)


def _distributions() -> Cases:
    for written in (*_CONTINUOUS, *_DISCRETE, *_COMPOUND):
        head, name = "param k = 1\ncompartment X = 300, Y\n", written.replace(" ", "")
        stay = f"{head}0 -> X @ 30\nX|T -> Y @ T + {written}\n"
        texts = {
            "stay": f"time 0..6\n{stay}",
            "aged": f"time 0..6\n{stay.replace(' = 300', '')}init X = 300 aged Uniform(0, 0.5)",
            "steps": f"time 0..6 discrete\n{stay}",
            "draw": f"time 0..6\n{head}X -> 0 @ 0.1\nevery 1: add {written} to Y\ndata y ~ {written}",
        }
        for use, text in texts.items():
            for method in ("exact", "tau", "ode") if use == "stay" else ("exact", "ode"):
                yield f"{method}/{use}/{name}", partial(_run_text, text, method)
        # Algebra would take most of the time, so these reports have numbers alone.
        infection = f"{head}0 -> X @ 3\nX -> 0 @ 0.01\nX + Y -> 2 Y @ 0.01\nY -> 0 @ 0.1\nY|T -> 0 @ T + {written}"
        yield f"report/stay/{name}", lambda text=infection: _report(_parse(text), budget=0)
        still = f"time 0..3\n{head}X -> 0 @ 0\n"
        yield f"ode/density/{name}", partial(_log_likelihoods, f"{still}data y ~ {written}")
        if written in _CONTINUOUS:
            text = f"{still}param m ~ {written}\ndata y ~ Normal(m, 2)"
            yield f"ode/prior/{name}", lambda text=text: _parse(text).fit({"t": [1], "y": [2]}, starts=1).to_dict()


def _log_likelihoods(text: str) -> list:
    found: list = []
    for value in (0, 0.5, 1, 3):
        try:
            found.append(float(_parse(text).log_likelihood({"t": [1], "y": [value]})))
        except epidsl.RunError as error:
            found.append(error.diagnostics[0].code)
    return found


def _sweep(name: str, method: str, vary: dict, metrics: list[str], **options) -> dict:
    sweep = _load(name).sweep(vary, metrics, method=method, runs=1 if method == "ode" else 3, seed=1, **options)
    return {column: sweep[column] for column in sweep.columns}


def _sweeps() -> Cases:
    grid, ranges = {"beta": [0, 0.1, 0.3, 1], "gamma": "0.1..0.3:3"}, {"beta": (0.2, 0.6), "gamma": (0.05, 0.2)}
    for method in _METHODS:
        sweep = partial(_sweep, method=method, metrics=["max(I)", "argmax(I)", "last(S)", "mean(I)"], threads=1)
        yield f"{method}/sweep/grid", partial(sweep, "sir", vary=grid)
        yield f"{method}/sweep/sobol", partial(sweep, "events", vary=ranges, sample=8)
        yield f"{method}/sweep/lhs", partial(sweep, "curves", vary=ranges, sample=5, design="lhs")
        yield f"{method}/sweep/stays", partial(sweep, "seir", vary={"latent": [3, 6]}, until=60)
        yield f"{method}/sweep/steps", partial(sweep, "steps", vary={"recover": [0.05, 0.2]})
        yield f"{method}/sweep/noise", partial(sweep, "noise", vary={"sigma": [0, 0.1]})
    yield "ode/sweep/r0", partial(_sweep, "sliar", "ode", {"beta": "1e-6..5e-6:4"}, ["r0"])


def _fits() -> Cases:
    def likelihoods(**options) -> list:
        found = [_load("outbreak").log_likelihood(_DATA, params={"beta": beta}, **options) for beta in (1.3, 1.6, 2)]
        return [[float(number), number.error] for number in found]

    def fit(**options) -> dict:
        return _load("outbreak").fit(_DATA, ["beta", "gamma"], **options).to_dict()

    yield "ode/likelihood/outbreak", likelihoods
    yield "particles/likelihood/outbreak", partial(likelihoods, particles=100, seed=1)
    yield "ode/fit/outbreak", fit
    yield "particles/fit/outbreak", partial(fit, particles=100, iterations=5, starts=2, seed=1)


def _command(*arguments: object) -> str:
    """What the command prints. It runs in this process, which spares the imports."""
    out, stderr = io.StringIO(), os.dup(2)
    # The command writes its messages straight to descriptor 2.
    with open(os.devnull, "w") as nowhere, redirect_stdout(out), redirect_stderr(nowhere):
        os.dup2(nowhere.fileno(), 2)
        try:
            with patch.object(sys, "argv", ["epidsl", *map(str, arguments)]), suppress(SystemExit):
                runpy.run_module("epidsl", run_name="__main__")
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
    return out.getvalue()


def _report(model, **options) -> dict:
    """Prose and the version are left out, since they are free to change."""

    def kept(entries: dict) -> dict:
        return {key: value for key, value in entries.items() if key not in ("epidsl", "notes", "why_no_r0")}

    return json.loads(json.dumps(model.stability(**options).to_dict()), object_hook=kept)


def _through_sbml(path: Path) -> dict:
    exported = Path(f"{path.stem}.xml")
    _command("convert", path, exported, *["--erlang", "3"] * ("|T" in path.read_text()))
    if not exported.exists():
        return {}
    model = epidsl.load(exported)
    return {"sbml": exported.read_text(), "text": model.text, "run": _run(model, "ode", until=10)}


def _analyses() -> Cases:
    for name, options in _REPORTS.items():
        yield f"report/{name}", lambda name=name, options=options: _report(_load(name), **options)
    for path in sorted(_MODELS.glob("*.epi")):
        yield f"show/ode/{path.stem}", partial(_command, "show", "ode", path)
        if path.stem not in _UNTIL:
            yield f"show/jacobian/{path.stem}", partial(_command, "show", "jacobian", path)
            yield f"sbml/{path.stem}", partial(_through_sbml, path)
