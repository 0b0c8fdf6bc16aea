"""Tuberculosis in daily steps, after Pertsev and Leonenko. The printed params do not give the printed table."""

from common import HERE, Options, draw_band, panels, printed_table, read_options, show
from scipy import stats

import epidsl

YEAR = 365
GROUPS = ("not_ill", "undetected", "detected")


def scenarios(model: epidsl.Model, options: Options) -> None:
    upper = epidsl.load(HERE / "tuberculosis_bound.epi")
    figure, axes = panels("Tuberculosis: means, the central 95% of runs, and the paper's upper bound", 4, 3)
    rows = []
    for place, scenario in enumerate(upper.scenarios):
        runs = model.run(scenario=scenario, every=YEAR, **options.ensemble(300, 20))
        limit, bound = (it.run("ode", scenario=scenario, every=YEAR) for it in (model, upper))
        table = printed_table("tuberculosis", scenario)
        for entry in table:
            name, year = entry["variable"], int(entry["t"]) // YEAR
            sample = runs[name][:, year]
            ours = sample.mean(), stats.sem(sample), limit[name][0, year], bound[name][0, year]
            rows.append([f"{scenario} {name} t={entry['t']:g}", entry["mean"], *(round(it, 1) for it in ours)])
        for panel, name in zip(axes[3 * place :], GROUPS, strict=False):
            draw_band(panel, runs.t / YEAR, runs[name], "C0", "ours")
            panel.plot(bound.t / YEAR, bound[name][0], "C3--", label="upper bound")
            points = [(it["t"] / YEAR, it["mean"]) for it in table if it["variable"] == name]
            panel.plot(*zip(*points, strict=True), "ko", label="paper's table")
            panel.set(title=f"{scenario}: {name}", xlabel="year")
    axes[0].legend()
    options.save(figure, "tuberculosis_scenarios")
    show("Four scenarios", ["entry", "paper", "ours", "standard error", "limit", "upper bound"], rows)


def threshold(model: epidsl.Model, options: Options) -> None:
    # Until day 5840 those who turn 16 are a fixed number, so the long run is that of a later day.
    report = model.stability(scenario="exp1", at=6000, budget=0 if options.quick else 20)
    report.save(options.folder / "tuberculosis.html")
    rows = [["R0", 0.834, report.r0]]
    for it in report.equilibria:
        if it.feasible:
            rows += [[f"{it.kind}: verdict", None, it.verdict], [f"{it.kind}: S", None, it.state["S"]]]
            rows.append([f"{it.kind}: growth a day", None, abs(it.eigenvalues[0]) - 1])
    show("The long run without immigration", ["what", "paper", "ours"], rows)


def gaps(model: epidsl.Model, options: Options) -> None:
    gap = [10, 30, 90] if options.quick else [10, 15, 20, 30, 45, 60, 90]
    question = {"vary": {"gap": gap}, "metrics": {"peak": "max(detected)"}, "scenario": "ill_only", "every": 73}
    runs, limit = model.sweep(**question, **options.ensemble(100, 5)), model.sweep(**question, method="ode")
    options.save(runs.plot(), "tuberculosis_gaps")
    peaks = runs["peak"].reshape(len(gap), -1).mean(axis=1)
    rows = zip(gap, limit["peak"].round(), peaks.round(), strict=True)
    show("The most detected when only the ill arrive", ["gap", "peak of the limit", "mean peak of a run"], rows)


if __name__ == "__main__":
    options, model = read_options(__doc__), epidsl.load("tuberculosis")
    scenarios(model, options)
    gaps(model, options)
    threshold(model, options)
