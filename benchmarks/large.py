"""The cost of an event in large models, and two threads against one."""

from functools import partial

import peers
from measure import Row, best_seconds
from workloads import AGES_IN_PATCHES, RING_FAMILY, SIR_LARGE, ring

import epidsl


def rows() -> list[Row]:
    rebop, sir = peers.rebop(SIR_LARGE), epidsl.parse(SIR_LARGE.text)
    sir_events = sir.run(runs=32, seed=1).events.mean()
    covid = partial(epidsl.load("covid").run, scenario="exp3")
    cases = [
        ("ring, K = 1,000, as a family", partial(epidsl.parse(RING_FAMILY).run, every=40), 6),
        ("ring, K = 1,000, as 5,000 arrows", partial(epidsl.parse(ring(1000).text).run, every=40), 6),
        ("covid", covid, 4),
        ("16 ages in 100 patches", partial(epidsl.parse(AGES_IN_PATCHES).run, every=30), 10),
    ]
    found = []
    for name, run, target in cases:
        once = partial(run, seed=1, threads=1)
        events, peer_seconds = once().events[0], []

        def peer(seconds: list[float] = peer_seconds) -> None:
            seconds.extend(simulate(1)[0] for simulate in rebop.values())

        cost = best_seconds(once, peer, rounds=3)[0] / events
        unit = min(peer_seconds) / sir_events
        measured = f"{cost / unit:.1f}× rebop's SIR event ({cost * 1e9:.0f} ns against {unit * 1e9:.0f} ns)"
        found.append(Row(f"An event of {name}", measured, f"at most {target}×", cost / unit <= target))
    for name, run in [("sir_large, 128 runs", partial(sir.run, runs=128)), ("covid, 4 runs", partial(covid, runs=4))]:
        one, two = best_seconds(*(partial(run, seed=1, threads=threads) for threads in (1, 2)))
        found.append(Row(f"Two threads: {name}", f"{one / two:.2f}× one", "1.8×", one / two >= 1.8))
    return found
