"""Immigration and limited lifespans, after Pichugin, Pertsev, Topchii and Loginov (2018)."""

import numpy as np
from common import Options, draw_band, panels, printed_table, read_options, show
from scipy import stats

import epidsl

RATE = 17320
# Ours, not the paper's: any rate that never exceeds RATE would do.
CROWDED = f"""
compartment X
0 -> X @ {RATE} / (1 + X / 1e6)
X|T -> 0 @ T + Uniform(0, 10)
"""


def tables(model: epidsl.Model, options: Options) -> None:
    figure, axes = panels("Immigration: simulation over the renewal equation", 2, 2)
    grid = {"until": 12.5 if options.quick else 50, "every": 0.25}
    for scenario, whole, close in zip(model.scenarios, axes[:2], axes[2:], strict=True):
        runs = model.run(scenario=scenario, **grid, **options.ensemble(100, 10))
        t, counts, renewal = runs.t, runs["X"], model.run("ode", scenario=scenario, **grid)["X"][0]
        table = [it for it in printed_table("immigration", scenario) if it["t"] <= t[-1]]
        at = np.searchsorted(t, [it["t"] for it in table])
        means, sds = counts.mean(axis=0).round(2), counts.std(axis=0, ddof=1).round(2)
        rows = [[it["t"], it["mean"], means[k], renewal[k], it["sd"], sds[k]] for it, k in zip(table, at, strict=True)]
        header = ["t", "paper", "ours", "renewal equation", "paper's sd", "our sd"]
        show(f"Table of {scenario} immigration", header, rows)
        for panel, base, label in [(whole, 0 * renewal, "X"), (close, renewal, "X less the renewal equation")]:
            draw_band(panel, t, counts - base, "C0", "mean and central 95% of runs")
            panel.plot(t, renewal - base, "C3--", label="renewal equation")
            panel.plot(t[at], [it["mean"] for it in table] - base[at], "ko", label="paper's table")
            panel.set(title=scenario, xlabel="t", ylabel=label)
    axes[0].legend()
    options.save(figure, "immigration_tables")


def poisson_bound(model: epidsl.Model, options: Options) -> None:
    t = 0.5
    law = stats.poisson(RATE * (t - t**2 / 20))
    request = {"times": [t], "until": t, **options.ensemble(4000, 500)}
    constant = model.run(scenario="constant", **request)["X"][:, 0]
    crowded = epidsl.parse(CROWDED).run(**request)["X"][:, 0]
    rows = [[x, law.sf(x), np.mean(constant > x), np.mean(crowded > x)] for x in law.ppf([0.1, 0.5, 0.9, 0.99])]
    show(f"The chance of X > x at t = {t}", ["x", "Poisson law", "constant rate", "lower rate"], rows)
    figure, (axes,) = panels(f"The Poisson law at t = {t} bounds any lower rate", 1, 1)
    axes.ecdf(constant, complementary=True, label=f"rate {RATE}")
    axes.ecdf(crowded, complementary=True, label=f"rate {RATE} / (1 + X / 1e6)")
    x = np.arange(*law.interval(0.9999))
    axes.plot(x, law.sf(x), "k--", label="Poisson law")
    axes.set(xlabel="x", ylabel="chance of X > x")
    axes.legend()
    options.save(figure, "immigration_poisson")


def two_levels(options: Options) -> None:
    model = epidsl.load("bistable")
    levels = sorted((it for it in model.stability().equilibria if it.feasible), key=lambda it: it.state["X"])
    rows = [[it.state["X"], it.verdict, it.eigenvalues[0]] for it in levels]
    show("Equilibria of the bistable model", ["X", "verdict", "rightmost root"], rows)
    runs = model.run(every=0.25, **options.ensemble(5000, 500))
    last = runs["X"][:, -1]
    is_high = last > levels[1].state["X"]
    groups = {"lower": last[~is_high], "upper": last[is_high]}
    rows = [[name, len(it) / len(last), it.mean().round(1), it.std(ddof=1).round(1)] for name, it in groups.items()]
    show("Where the runs are at t = 50", ["level", "share", "mean", "sd"], rows)
    figure, (paths, ends) = panels("Two stable levels, and the unstable one between", 1, 2)
    paths.plot(runs.t, runs["X"][:40].T, color="C0", linewidth=0.5)
    paths.set(xlabel="t", ylabel="X")
    ends.hist(last, bins=80, orientation="horizontal")
    ends.sharey(paths)
    ends.set(xlabel="runs at t = 50")
    for it in levels:
        paths.axhline(it.state["X"], color="k", linestyle="-" if it.verdict == "stable" else "--", linewidth=1)
    options.save(figure, "immigration_levels")


if __name__ == "__main__":
    options, model = read_options(__doc__), epidsl.load("immigration")
    tables(model, options)
    poisson_bound(model, options)
    two_levels(options)
