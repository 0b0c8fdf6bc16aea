"""Method `exact` beside the peers."""

import math
import platform
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import peers
from apart import AVX2, Apart, NoAnswer
from measure import Row, markdown, rows_table
from workloads import SIR_LARGE, SIR_SMALL, VILAR, Workload, ring

OURS, OURS_AVX2 = "epidsl", "epidsl, AVX2"
_ROUNDS = 3
_PROBE_SECONDS = 0.25
# A peer whose probe is so many times slower than the fastest peer's is not timed in full.
_FAR = 2
_AGREES_WITHIN = 4.5


@dataclass(frozen=True)
class Race:
    """`targets` has the speed-up wanted for each number of runs. A peer has `limit` seconds for each step."""

    workload: Workload
    targets: dict[int, float | None]
    reference_runs: int
    in_lanes: bool = False
    limit: float = 40


@dataclass
class Entrant:
    name: str
    algorithm: str
    process: Apart
    seconds_a_run: float = math.inf
    sample: list[float] = field(default_factory=list)

    def probe(self, limit: float) -> None:
        """Ever more runs, until the cost of the call itself hardly counts."""
        runs, began = 1, time.perf_counter()
        while True:
            seconds, self.sample = self.process.call(self.algorithm, runs, limit=limit)
            self.seconds_a_run = min(self.seconds_a_run, seconds / runs) if runs > 16 else seconds / runs
            if seconds > _PROBE_SECONDS or time.perf_counter() - began > 4 * _PROBE_SECONDS:
                return
            runs *= 4


@dataclass(frozen=True)
class Outcome:
    """`seconds` has each simulator that ran; those in `probed` were scaled up from a probe."""

    title: str
    target: float | None
    seconds: dict[str, float]
    probed: frozenset[str]
    absent: dict[str, str]


RACES = (
    Race(SIR_LARGE, {1: 2.5, 32: 6}, 256, in_lanes=True),
    Race(SIR_SMALL, {10_000: 4}, 50_000, in_lanes=True),
    Race(VILAR, {32: 4}, 128, in_lanes=True),
    Race(ring(10), {32: 2}, 256),
    Race(ring(100), {2: 8}, 32),
    Race(ring(1000), {1: None}, 16, limit=6),
)


def ours(workload: Workload) -> peers.Algorithms:
    import epidsl

    model, times = epidsl.parse(workload.text), np.linspace(0, workload.until, workload.steps + 1)

    def simulate(runs: int) -> peers.Timed:
        began = time.perf_counter()
        result = model.run(times=times, runs=runs, seed=1, threads=1)
        return time.perf_counter() - began, sum(result[name].mean(axis=1) for name in workload.watched)

    return {"exact": simulate}


def section(chart: Path) -> str:
    from chart import draw

    outcomes, agreement = [], []
    for race in RACES:
        with ExitStack() as stack:
            mine, theirs, absent = _enter(race, stack)
            outcomes += [_time(race, runs, mine, theirs, absent) for runs in race.targets]
            agreement += _agreement(race, mine, theirs)
    draw([outcome for outcome in outcomes if outcome.target], OURS, chart)
    names = [OURS, OURS_AVX2, *peers.LOADERS]
    times = markdown(["Workload", *names], [[it.title, *(_cell(it, name) for name in names)] for it in outcomes])
    verdicts = [row for outcome in outcomes for row in _verdicts(outcome)]
    picture = f"![How many times as long as epidsl each peer takes]({chart.name})"
    return "\n\n".join([picture, rows_table(verdicts), times, rows_table(agreement)])


def _enter(race: Race, stack: ExitStack) -> tuple[list[Entrant], list[Entrant], dict[str, str]]:
    targets = {OURS: {}} | ({OURS_AVX2: AVX2} if race.in_lanes and platform.machine() == "x86_64" else {})
    mine = [Entrant(name, "exact", stack.enter_context(Apart(target))) for name, target in targets.items()]
    for entrant in mine:
        entrant.process.load(ours, race.workload, limit=300)
    theirs, absent = [], {}
    for name, loader in peers.LOADERS.items():
        process, step = stack.enter_context(Apart()), "loading"
        try:
            algorithms = process.load(loader, race.workload, limit=race.limit)
            step = "a run"
            for algorithm in _worth_trying(algorithms, race.workload):
                entrant = Entrant(name, algorithm, process)
                entrant.probe(race.limit)
                theirs.append(entrant)
        except NoAnswer as reason:
            theirs = [entrant for entrant in theirs if entrant.name != name]
            absent[name] = f"{step}: {reason}"
    return mine, theirs, absent


def _worth_trying(algorithms: list[str], workload: Workload) -> list[str]:
    """A dense matrix of hundreds of arrows would only use up rebop's time limit."""
    return [it for it in algorithms if it != "dense" or len(workload.reactions) < 100]


def _time(race: Race, runs: int, mine: list[Entrant], theirs: list[Entrant], absent: dict[str, str]) -> Outcome:
    fastest = min((entrant.seconds_a_run for entrant in theirs), default=0)
    close = [entrant for entrant in theirs if entrant.seconds_a_run <= _FAR * fastest]
    seconds: dict[str, float] = {}
    for entrant in mine:
        entrant.process.call("exact", runs, limit=300)
    for _ in range(_ROUNDS if runs * fastest > 0.2 or not close else 3 * _ROUNDS):
        for entrant in (*mine, *close):
            taken, sample = entrant.process.call(entrant.algorithm, runs, limit=300)
            seconds[entrant.name] = min(taken, seconds.get(entrant.name, math.inf))
            entrant.sample = max(entrant.sample, sample, key=len)
    probed = frozenset(entrant.name for entrant in theirs) - set(seconds)
    for name in probed:
        seconds[name] = runs * min(entrant.seconds_a_run for entrant in theirs if entrant.name == name)
    title = f"{race.workload.name}, {runs:,} run{'s' * (runs > 1)}"
    return Outcome(title, race.targets[runs], seconds, probed, absent)


def _agreement(race: Race, mine: list[Entrant], theirs: list[Entrant]) -> list[Row]:
    if not theirs:
        return []
    reference = mine[0].process.call("exact", race.reference_runs, limit=300)[1]
    errors = {
        f"{it.name} ({it.algorithm}, n = {len(it.sample):,})": (np.mean(it.sample) - reference.mean())
        / (reference.std(ddof=1) * math.sqrt(1 / len(it.sample) + 1 / len(reference)))
        for it in (*mine[1:], *theirs)
    }
    return [
        Row(
            f"{race.workload.name}: means against ours (n = {len(reference):,}), in standard errors",
            "; ".join(f"{name} {error:+.1f}" for name, error in errors.items()),
            f"within {_AGREES_WITHIN}",
            all(abs(error) < _AGREES_WITHIN for error in errors.values()),
        )
    ]


def _verdicts(outcome: Outcome) -> list[Row]:
    others = {name: seconds for name, seconds in outcome.seconds.items() if name in peers.LOADERS}
    if not outcome.target or not others:
        return []
    best, rows = min(others, key=others.__getitem__), []
    for name, suffix in ((OURS, ""), (OURS_AVX2, ", AVX2 alone")):
        if name in outcome.seconds:
            ratio = others[best] / outcome.seconds[name]
            measured = f"{ratio:.1f}× as fast as {best}" if ratio >= 1 else f"**{1 / ratio:.1f}× slower** than {best}"
            rows.append(Row(outcome.title + suffix, measured, f"{outcome.target:g}×", ratio >= outcome.target))
    return rows


def _cell(outcome: Outcome, name: str) -> str:
    if name not in outcome.seconds:
        return outcome.absent.get(name, "")
    return (
        f"{outcome.seconds[name] * 1000:,.{outcome.seconds[name] < 0.1:d}f} ms{' (probe)' * (name in outcome.probed)}"
    )
