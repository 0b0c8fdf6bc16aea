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
    options = {"scenario": "exp3", "runs": 4, "seed": 1, "threads": 1}
    small, large, exact = best_seconds(
        partial(paper.run, "tau", **options),
        partial(larger.run, "tau", params=_scaled(100), **options),
        partial(paper.run, "exact", **options),
        rounds=3,
    )
    measured = f"{large / small:.2f}× the cost ({large / 4:.2f} s and {small / 4:.2f} s a run; exact {exact / 4:.2f} s)"
    return [
        Row(
            "`tau` on `covid`, 100 times the population against the paper's", measured, "at most 3×", large <= 3 * small
        )
    ]


if __name__ == "__main__":
    report(rows())
