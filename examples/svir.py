"""Tuberculosis with vaccination and noise, after Mlavets, Panichek and Tymoshenko (2024)."""

from common import Options, draw_band, panels, read_options, show

import epidsl


def paths(model: epidsl.Model, options: Options) -> None:
    runs = model.run("sde", every=0.05, **options.ensemble(20_000, 1000))
    limit = model.run("ode", every=0.05)
    figure, axes = panels("SVIR: five paths, the mean and the central 95%", 2, 2)
    rows = []
    for panel, name in zip(axes, "SVIR", strict=True):
        panel.plot(runs.t, runs[name][:5].T, color="grey", linewidth=0.6)
        draw_band(panel, runs.t, runs[name], "C0", "mean")
        panel.plot(limit.t, limit[name][0], "C3--", label="without noise")
        panel.set(title=name, xlabel="year")
        for year in (1, 3):
            at = runs.t.tolist().index(year)
            sample, least = runs[name][:, at], runs[name][:, 1 : at + 1].min()
            rows.append([f"{name} t={year}", limit[name][0, at], sample.mean(), sample.std(ddof=1), least])
    axes[0].legend()
    options.save(figure, "svir_paths")
    show("Paths", ["entry", "without noise", "mean", "sd", "least since the start"], rows)


def papers_bound(p: dict[str, float]) -> float:
    flows = p["theta"] + 4 * p["mu1"] + p["mu2"] + p["r"] + p["alpha"] + p["b"] + (1 + p["gamma"]) * p["beta"] * p["c"]
    return flows + sum(p[f"sigma{i}"] ** 2 for i in (1, 2, 3, 4)) / 2


def positivity(model: epidsl.Model, options: Options) -> None:
    report = model.stability(budget=5 if options.quick else 30)
    report.save(options.folder / "svir.html")
    found = report.to_dict()
    bound = found["noise"]["bound"] or {"value": None, "formula": None}
    rows = [["R0", None, report.r0], ["bound on Lf", papers_bound(found["params"]), bound["value"]]]
    show("Solutions stay positive if Lf is bounded, for f the sum of x - 1 - ln x", ["what", "paper", "ours"], rows)
    print(f"Lf <= {bound['formula']}" if bound["formula"] else "No bound was found; svir.html says why.")


if __name__ == "__main__":
    options, model = read_options(__doc__), epidsl.load("svir")
    paths(model, options)
    positivity(model, options)
