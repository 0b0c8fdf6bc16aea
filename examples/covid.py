"""COVID-19 in Novosibirsk with stages of fixed length, after Pertsev, Loginov, Lukashev and Vakulenko (2022)."""

import numpy as np
from common import Options, draw_band, panels, printed_table, read_options, show
from scipy import stats

import epidsl

PAPERS_RUNS = 50
WAVES = ("latent", "infectious", "isolated", "immune", "S1", "vaccinated_percent")
# The first and the last day of each survey, and the percentage found seropositive.
FIRST, LAST, FOUND = np.array([(179, 196, 7.4), (257, 277, 12.4), (344, 364, 31.0)]).T
MIDDLE = (FIRST + LAST) / 2
HEADER = ["entry", "paper", "ours", "standard errors apart", "limit"]


def compare(model: epidsl.Model, scenario: str, runs: epidsl.Result) -> list[list]:
    """The scatter of a run is taken from the paper's intervals, so that a few runs of ours are enough to judge."""
    limit, rows = model.run("ode", scenario=scenario, every=1), []
    for it in printed_table("covid", scenario):
        name, day = it["variable"], int(it["t"])
        sample = runs[name][:, day]
        error = it["half_width_99"] / stats.t(PAPERS_RUNS - 1).ppf(0.995) * np.sqrt(1 + PAPERS_RUNS / len(sample))
        apart = round((sample.mean() - it["mean"]) / error, 1) if error else None
        rows.append([f"{name} t={day}", it["mean"], sample.mean().round(3), apart, limit[name][0, day].round(3)])
    return rows


def vaccination(options: Options) -> None:
    model = epidsl.load("covid")
    figure, axes = panels("COVID-19: means and the central 95% of runs; dots are the paper's tables", 2, 3)
    for place, (scenario, rate) in enumerate({"exp3": 0.001, "exp4": 0.005, "exp5": 0.027}.items()):
        runs = model.run(scenario=scenario, every=1, **options.ensemble(25, 2))
        show(f"Vaccination: {scenario}", HEADER, compare(model, scenario, runs))
        for panel, name in zip(axes, WAVES, strict=True):
            draw_band(panel, runs.t, runs[name], f"C{place}", f"{scenario}: {rate:.1%} a day")
            points = [(it["t"], it["mean"]) for it in printed_table("covid", scenario) if it["variable"] == name]
            panel.plot(*zip(*points, strict=True), "o", color=f"C{place}", markersize=4)
            panel.set(title=name, xlabel="days from 1 January 2020")
    axes[-1].legend()
    options.save(figure, "covid_waves")
    limits = [model.run("ode", scenario=it, times=[600])["S1"][0, 0].round() for it in ("exp3", "as_printed")]
    (printed,) = (it["mean"] for it in printed_table("covid", "exp3") if (it["variable"], it["t"]) == ("S1", 600))
    header = ["entry", "paper", "limit with no inflow", "limit with the text's inflow"]
    show("The tables fit no inflow", header, [["S1 t=600", printed, *limits]])


def fit_surveys() -> dict[str, float]:
    """Contacts of the highly infectious under the autumn's measures. The error of half a point is our choice."""
    model = epidsl.parse(epidsl.load("covid_serology").text + "data survey ~ Normal(Sp, 0.5)\n")
    before = {"autumn[2]": 0.86}
    fit = model.fit({"t": MIDDLE, "survey": FOUND}, list(before), scenario="exp1", starts=1)
    rows = [[name, before[name], it.value, it.low, it.high] for name, it in fit.estimates.items()]
    show("A fit to the surveys", ["param", "paper", "ours", "low", "high"], rows)
    return fit.params


def serology(options: Options) -> None:
    model = epidsl.load("covid_serology")
    figure, (axes,) = panels("Seroprevalence: means and the central 95% of runs", 1, 1)
    limits = {}
    for place, scenario in enumerate(model.scenarios):
        runs = model.run(scenario=scenario, every=1, **options.ensemble(20, 1))
        show(f"Seroprevalence: {scenario}", HEADER, compare(model, scenario, runs))
        draw_band(axes, runs.t, runs["Sp"], f"C{place}", scenario)
        limits[scenario] = model.run("ode", scenario=scenario, every=0.5)
    limits["fit"] = fitted = model.run("ode", scenario="exp1", params=fit_surveys(), every=0.5)
    curves = [np.interp(MIDDLE, it.t, it["Sp"][0]).round(3) for it in limits.values()]
    show("The limit at the middle of each survey", ["day", "survey", *limits], zip(MIDDLE, FOUND, *curves, strict=True))
    axes.plot(fitted.t, fitted["Sp"][0], "C3--", label="our fit")
    axes.errorbar(MIDDLE, FOUND, xerr=LAST - MIDDLE, fmt="ko", label="surveys")
    axes.set(xlabel="days from 1 January 2020", ylabel="percent")
    axes.legend()
    options.save(figure, "covid_serology")


if __name__ == "__main__":
    options = read_options(__doc__)
    vaccination(options)
    serology(options)
