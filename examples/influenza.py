"""Two influenza models, after Martsenyuk, Andrushchak and Kuchvara. Its algebra is done here by machine."""

import numpy as np
from common import Options, panels, read_options, show
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import epidsl

# The paper's example. R_i is beta_i times CONTACTS.
N, MU, ALPHA, BETA = 100_000, 0.005, 0.1428, (4e-6, 3e-6)
CONTACTS = N / (MU + ALPHA)


def show_equilibria(title: str, report: epidsl.Report, names: list[str]) -> None:
    rows = [
        [it.kind, *(it.state[name] for name in names), it.verdict, it.eigenvalues[0]]
        for it in report.equilibria
        if it.feasible
    ]
    show(title, ["kind", *names, "verdict", "rightmost eigenvalue"], rows)


def sliar(options: Options) -> None:
    report = epidsl.load("sliar").stability()
    report.save(options.folder / "sliar.html")
    rows = [["R0", report.r0], ["formula", report.r0.formula]]
    rows += [[f"{it.kind} is stable if", " and ".join(it.conditions or ["?"])] for it in report.equilibria]
    show("SLIAR: the paper gives no values, and its R0 leaves out N and mu", ["what", "ours"], rows)
    show_equilibria("SLIAR: equilibria", report, ["S", "L", "I", "A"])


def two_strains(options: Options) -> None:
    plane = {"beta[1]": (0.1 / CONTACTS, 4 / CONTACTS), "beta[2]": (0.1 / CONTACTS, 4 / CONTACTS)}
    report = epidsl.load("two_strains").stability(region=plane)
    report.save(options.folder / "two_strains.html")
    found = report.to_dict()
    strains = zip(("R_1", "R_2"), BETA, found["r0"]["strains"], strict=True)
    rows = [[name, beta * CONTACTS, it["value"], it["formula"]] for name, beta, it in strains]
    show("Two strains: reproduction numbers", ["number", "paper's formula", "ours", "our formula"], rows)
    show_equilibria("Two strains: equilibria", report, ["S", "I[1]", "I[2]"])
    draw_map(found["region"], options)


def draw_map(region: dict, options: Options) -> None:
    r1, r2 = np.meshgrid(*(CONTACTS * np.array(region[side]["values"]) for side in "xy"))
    cells, regimes = np.array(region["cells"]), region["regimes"]
    stable = np.array([" and ".join(it["stable"]) for it in regimes])[cells]
    rules = {
        "R_1 < 1 and R_2 < 1": (r1 < 1) & (r2 < 1),
        "R_1 > 1 and R_1 > R_2": (r1 > 1) & (r1 > r2),
        "R_2 > 1 and R_2 > R_1": (r2 > 1) & (r2 > r1),
    }
    rows = [[rule, where.sum(), " or ".join(np.unique(stable[where]))] for rule, where in rules.items()]
    show("Two strains: the map", ["where", "cells", "what we find stable"], rows)

    figure, (axes,) = panels("Two strains: the equilibria that exist", 1, 1)
    figure.set_size_inches(8.5, 5)
    colours = [f"C{place}" for place in range(len(regimes))]
    axes.pcolormesh(r1, r2, cells, cmap=ListedColormap(colours), alpha=0.6)
    axes.plot(*(beta * CONTACTS for beta in BETA), "k*")
    axes.annotate("example", [beta * CONTACTS for beta in BETA], (6, -3), textcoords="offset points")
    axes.set(xlabel="$R_1$", ylabel="$R_2$", aspect="equal")
    labels = ["\n".join(f"{verdict}: {'; '.join(names)}" for verdict, names in it.items() if names) for it in regimes]
    patches = [Patch(color=colour, alpha=0.6) for colour in colours]
    figure.legend(patches, labels, loc="outside right center", labelspacing=1, frameon=False)
    options.save(figure, "two_strains_map")


if __name__ == "__main__":
    options = read_options(__doc__)
    sliar(options)
    two_strains(options)
