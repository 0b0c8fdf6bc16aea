"""How the cost of `tau` grows with the population."""

from functools import partial
from pathlib import Path

from measure import Row, best_seconds, report

import epidsl

_CONTACT = (3.51e-7, 7.36e-7, 0.92e-7)


def _scaled(factor: int) -> dict[str, object]:
    """The same epidemic among more people: imports grow with them, and each pair meets less."""
    return {
        "S1": 1_625_000 * factor,
        "contact": [it / factor for it in _CONTACT],
        "nu": [25 * factor, 30 * factor, 40 * factor],
    }


def rows() -> list[Row]:
    text = (Path(__file__).parents[1] / "models" / "covid.epi").read_text(encoding="utf-8")
    paper, larger = epidsl.parse(text), epidsl.parse(text.replace("31: 3)", "31: 300)"))
    options = {"scenario": "exp3", "runs": 2, "seed": 1, "threads": 1}
    tau, exact, leaps, large = best_seconds(
        partial(paper.run, "tau", **options),
        partial(paper.run, "exact", **options),
        partial(paper.run, "tau", rtol=0.03, **options),
        partial(larger.run, "tau", params=_scaled(100), **options),
        rounds=2,
    )
    against_exact = f"{tau / exact:.2f}× the time ({tau / 2:.2f} s and {exact / 2:.2f} s a run)"
    growth = f"{large / leaps:.2f}× the cost ({large / 2:.2f} s and {leaps / 2:.2f} s a run)"
    return [
        Row("`tau` on `covid`, against `exact`", against_exact, "at most 1×", tau <= exact),
        Row("Leaps on `covid`, 100 times the population against the paper's", growth, "at most 3×", large <= 3 * leaps),
    ]


if __name__ == "__main__":
    report(rows())
