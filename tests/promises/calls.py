"""Calls as a program written against commit 6413732 would make them. Add to these, and never change one."""

from pathlib import Path

import epidsl

HERE = Path(__file__).parent
MODELS, STORED = HERE / "models", HERE / "stored"

_SETTINGS = "--scenario slow --set gamma=0.5"
_RUNNING = f"{_SETTINGS} --runs 2 --seed 1 --threads 1"
# They run in a folder that has the frozen models and outbreak.csv. What each prints or writes is in the inventory.
COMMANDS = (
    "--version",
    "models",
    "models sir",
    "explain",
    "explain E0401",
    "explain --markdown",
    f"check outbreak.epi {_SETTINGS}",
    "check sir outbreak.epi missing.epi --json",
    f"run outbreak.epi {_RUNNING} --method exact --until 5 --every 1 --out runs.csv --summary summary.csv --level 0.9",
    "run outbreak.epi --method ode --rtol 1e-6 --atol 1e-6 --dt 0.5 --times 1,2 --vars S,I --out - --plot runs.svg",
    "run age_groups.epi --method tau --until 2 --seed 1 --out runs.parquet",
    "run noise.epi --method sde --until 1 --seed 1 --out runs.nc",
    "run sir --method langevin --until 1 --seed 1 --out -",
    "run sir --method guess",
    f"show ode outbreak.epi {_SETTINGS} --format python",
    "show ode sir --format latex",
    "show jacobian sir --format text",
    "show diagram sir --format dot",
    "show diagram sir --format svg --out diagram.svg",
    "show kernel sir",
    f"stability outbreak.epi {_SETTINGS} --at 0 --budget 0 --out report.md",
    "stability seir.epi --erlang 2 --budget 0 --out report.html",
    "stability noise.epi --scan beta=0.01..1 --region beta=0.01..1 r=0.05..0.5 --out report.json",
    f"sweep outbreak.epi {_RUNNING} --vary beta=1,2 --metric peak=max(I) --until 5 --every 1 --out sweep.csv",
    "sweep sir --vary beta=0.2..0.4 --sample 4 --design lhs --method ode --rtol 1e-6 --atol 1e-6 --dt 1 --times 1,2"
    " --metric last(I) --metric r0 --out - --plot sweep.svg",
    f"fit outbreak.epi outbreak.csv --estimate beta {_SETTINGS} --starts 1 --out fit.json --plot fit.svg",
    "fit outbreak.epi dated.csv --estimate beta --start 2024-03-01 --starts 1 --out fitted.epi",
    "fit outbreak.epi outbreak.csv --estimate beta --particles 50 --iterations 2 --starts 2 --seed 1 --out -",
    f"convert outbreak.epi outbreak.xml {_SETTINGS}",
    "convert seir.epi seir.xml --erlang 2",
    "convert sir.xml converted.epi",
)


def public_objects() -> dict[str, object]:
    """One of each kind of object that the interface hands out, made with every argument."""
    model, data = epidsl.parse(epidsl.load(path=MODELS / "outbreak.epi").text), STORED / "outbreak.csv"
    settings = {"scenario": "slow", "params": {"beta": 1.6}}
    running = {"runs": 2, "seed": 1, "threads": 1, "cluster": None, "scenario": "slow", "params": {"gamma": 0.5}}
    tuning = {"method": "ode", "times": [1, 2], "rtol": 1e-6, "atol": 1e-6, "dt": 0.5}
    sampling = {"start": None, "particles": 200, "seed": 1, **settings}
    report = epidsl.load(MODELS / "sliar.epi").stability(scenario=None, params={"mu": 0.005}, at=0, budget=30)
    fit = model.fit(data, ["beta"], starts=1)
    model_error = _raised(lambda: epidsl.parse(text="compartment I = 10\nI -> 0 @ gama"))
    return {
        "model": model,
        "result": model.run("exact", until=5, every=1, vars=["S", "I"], **running),
        "solution": model.run(**tuning),
        "sweep": model.sweep({"beta": [1, 2]}, {"peak": "max(I)"}, until=5, every=1, **running),
        "sample": model.sweep(vary={"beta": (1, 2)}, metrics=["last(I)"], sample=4, design="lhs", seed=1, **tuning),
        "fit": fit,
        "particle fit": model.fit(data=data, estimate="beta", starts=2, iterations=2, **sampling),
        "estimate": fit.estimates["beta"],
        "log-likelihood": model.log_likelihood(data=data, **sampling),
        "odes": model.odes(**settings),
        "jacobian": model.jacobian(**settings),
        "report": report,
        "scan": epidsl.load("seir").stability(scan={"beta": (0.1, 1)}, region=None, budget=0, erlang=1),
        "r0": report.r0,
        "equilibrium": report.equilibria[-1],
        "model error": model_error,
        "diagnostic": model_error.diagnostics[0],
        "run error": _raised(lambda: epidsl.load(MODELS / "noise.epi").run("exact")),
        "usage error": _raised(lambda: model.run("guess")),
        "column error": _raised(lambda: model.run("ode")["nothing"]),
    }


def _raised(call) -> epidsl.Error:
    try:
        call()
    except epidsl.Error as error:
        return error
    raise AssertionError("the call raised no error")
