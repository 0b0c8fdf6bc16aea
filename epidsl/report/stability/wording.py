"""Numbers and findings in plain words."""

import re
from collections.abc import Sequence

import sympy

from epidsl.analysis.findings import Analysis, Equilibrium, Growth, Reproduction
from epidsl.diagnostics.collector import listing
from epidsl.results.wording import counted
from epidsl.symbolic.printing import as_epi

_LONGEST_FORMULA_IN_WORDS = 120


def number(value: float | None, digits: int = 7) -> str:
    return "" if value is None else re.sub(r"e\+?(-?)0*", r"e\1", f"{value + 0.0:.{digits}g}")


def roots(values: Sequence[complex], digits: int = 7) -> list[str]:
    """A conjugate pair is one entry."""
    single = [z for z in values if z.imag >= 0 or not any(abs(z.conjugate() - w) <= 1e-9 * abs(z) for w in values)]
    return [number(z.real, digits) + (f" +/- {number(abs(z.imag), digits)}i" if z.imag else "") for z in single]


def equilibrium_name(analysis: Analysis, index: int) -> str:
    """As in `Equilibrium 2 (endemic in I[1])`."""
    found = analysis.equilibria[index]
    infected = [name for name in analysis.infected.names if name in found.state]
    present = [name for name in infected if (found.state[name].formula != 0 and found.state[name].value != 0)]
    kind = f"endemic in {listing(present, most=4)}" if present and present != infected else found.kind
    if all(count.formula == 0 or count.value == 0 for count in found.state.values()):
        kind = "empty" if kind == "other" else f"{kind}, empty"
    return f"Equilibrium {index + 1}" + f" ({kind})" * (kind != "other")


def standing(equilibrium: Equilibrium, briefly: bool = False) -> str:
    """What follows the equilibrium's name in a sentence."""
    if equilibrium.feasible is False:
        return "is not feasible at these values"
    if equilibrium.verdict == "marginal":
        return "is marginal: its linearisation does not decide"
    if equilibrium.verdict:
        return f"is {'locally ' * (equilibrium.verdict == 'stable')}{equilibrium.verdict}"
    criteria = equilibrium.conditions if equilibrium.criteria is None else equilibrium.criteria
    if criteria is None:
        return "has no verdict without the params' values"
    if sympy.false in criteria:
        return "is never both feasible and stable"
    text = " and ".join(map(as_epi, criteria))
    root = equilibrium.root_of
    if (
        (briefly and text)
        or len(text) > _LONGEST_FORMULA_IN_WORDS
        or (root and any(test.has(root.unknown) for test in criteria))
    ):
        return "is feasible and stable under the conditions below"
    return f"is feasible and stable exactly when {text}" if text else "is always feasible and stable"


def verdict(analysis: Analysis, with_equilibria: bool = True) -> str:
    """Without the equilibria, it leaves to a table what is said of each."""
    feasible = [index for index, found in enumerate(analysis.equilibria) if found.feasible is not False]
    sentences = [*_reproduction_sentences(analysis), *_backward_sentences(analysis), *_noise_sentences(analysis)]
    if analysis.erlang:
        stages = counted(analysis.erlang, "stage")
        sentences.insert(
            0, f"This is an approximation: each stay is replaced by an Erlang law of {stages} with the same mean."
        )
    if analysis.periodic:
        return " ".join(sentences)
    for index in feasible[:6] if with_equilibria else ():
        sentences.append(
            qualified(analysis, f"{equilibrium_name(analysis, index)} {standing(analysis.equilibria[index])}.")
        )
    verdicts = [analysis.equilibria[index].verdict for index in feasible]
    if with_equilibria and len(feasible) > 6:
        sentences.append(f"There are {len(feasible) - 6} more below.")
    if not feasible:
        sentences.append("There is no feasible equilibrium." if analysis.complete else "No equilibrium was found.")
    elif verdicts.count("stable") > 1:
        sentences.append(
            qualified(analysis, "More than one equilibrium is stable, so the outcome depends on the start.")
        )
    elif set(verdicts) == {"unstable"} and not any(found.continuum for found in analysis.equilibria):
        none = "No equilibrium is stable." if analysis.complete else "No stable equilibrium was found."
        sentences.append(qualified(analysis, none))
    elif set(verdicts) == {"unstable"}:
        which = "The equilibrium stands" if len(feasible) == 1 else "One stands"
        sentences.append(f"{which} for a continuum of equilibria, of which others may be stable.")
    return " ".join(sentences)


def why_not(analysis: Analysis) -> dict[str, str]:
    leads = {
        "threshold": "The bifurcation at R0 = 1 is not analysed",
        "endemic_polynomial": "No endemic polynomial is given",
        "outbreak": "Outbreaks, invasion, the endemic polynomial and the bifurcation at R0 = 1 are not analysed",
    }
    return {name: f"{leads[name]}, since {cause}." for name, cause in analysis.why_not.items()}


def _backward_sentences(analysis: Analysis) -> list[str]:
    if not (analysis.r0 and analysis.threshold and analysis.threshold.direction == "backward"):
        return []
    name, fold = analysis.r0.symbol, analysis.threshold.fold_r0.value
    rest = "" if fold is None else f": endemic equilibria exist down to {name} = {number(fold, 4)}"
    return [f"There is a backward bifurcation, so {name} < 1 is not enough to end an established infection{rest}."]


def qualified(analysis: Analysis, sentence: str) -> str:
    """The sentence, said of the frozen equations alone where they are not the model's."""
    return f"In the frozen equations, {sentence[0].lower()}{sentence[1:]}" if analysis.changing else sentence


def _frozen_sentences(analysis: Analysis) -> list[str]:
    lead = (
        f"The equations are frozen at t = {number(analysis.at)}, but the model changes: {'; '.join(analysis.changing)}."
    )
    found = analysis.r0 or analysis.r_initial
    if found is None:
        return [lead, "What holds for them need not hold for it.", analysis.why_no_r0 or ""]
    name = "Their reproduction number" + " at the initial state" * (analysis.r0 is None)
    size = "" if found.number.value is None else f" is {number(found.number.value)}, which"
    rest = [] if analysis.r0 else [analysis.why_no_r0 or ""]
    return [lead, f"{name}{size} is no threshold: it does not say whether infection lasts in the model.", *rest]


def _reproduction_sentences(analysis: Analysis) -> list[str]:
    if periodic := analysis.periodic:
        lead = _threshold(periodic.r0.symbol.name, periodic.r0, "a few cases in a population free of infection")
        return [
            lead,
            f"It is the periodic {periodic.r0.symbol}, for rates that repeat with period {number(periodic.period)}.",
        ]
    if analysis.changing:
        return _frozen_sentences(analysis)
    if analysis.r0:
        return [_threshold(analysis.r0.symbol.name, analysis.r0, "a few cases in a population free of infection")]
    lead = "The reproduction number at the initial state"
    first = [_threshold(lead, analysis.r_initial, "a few cases there")] if analysis.r_initial else []
    return [*first, analysis.why_no_r0 or ""]


def growth_rate(growth: Growth) -> str:
    value = growth.rate.value
    return number(value) if growth.error is None else f"{number(value, 6)} +/- {number(growth.error, 2)}"


def _noise_sentences(analysis: Analysis) -> list[str]:
    if analysis.noise is None:
        return []
    growth, r0 = analysis.noise.growth, analysis.r0.number.value if analysis.r0 else None
    rest = "What follows is without the noise."
    if analysis.changing or growth is None or growth.rate.value is None or r0 is None:
        return ["This verdict is without the noise, which may change it."]
    rate, told = growth.rate.value, f"a rare infection grows at the rate {growth_rate(growth)}"
    if abs(rate) <= 3 * (growth.error or 0) + 1e-14:
        return [f"With the noise {told}, which cannot be told from 0.", rest]
    if rate < 0 and r0 > 1:
        return [f"But the noise ends the epidemic: under it {told}, so it dies out although R0 > 1.", rest]
    if rate > 0 and r0 < 1:
        return [f"But with the noise {told}, so it spreads although R0 < 1.", rest]
    return [f"With the noise {told}, so it {'spreads' if rate > 0 else 'dies out'}.", rest]


def _threshold(name: str, reproduction: Reproduction, cases: str) -> str:
    value, formula = reproduction.number.value, reproduction.number.formula
    if value is None:
        short = formula is not None and len(as_epi(formula)) <= _LONGEST_FORMULA_IN_WORDS
        return f"{name} is {as_epi(formula)}." if short else f"{name} has no value, since some params have none."
    if abs(value - 1) < 1e-9:
        return f"{name} is 1, just at the threshold."
    digits = 7 if abs(value - 1) > 1e-6 else 12
    outcome = f"above 1: {cases} multiply" if value > 1 else f"below 1: {cases} do not multiply"
    return f"{name} is {number(value, digits)}, {outcome}."
