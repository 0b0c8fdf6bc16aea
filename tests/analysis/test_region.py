import pytest

import epidsl
from epidsl.analysis.numeric import NumericSystem
from epidsl.analysis.scan.ranges import prepare
from epidsl.analysis.scan.region import region


def cells(name, limits, infected):
    model = epidsl.load(name)
    network, ranges = prepare(model._network(None, None), limits)
    found = region(NumericSystem(network), *ranges, infected)
    for y, row in zip(found.y.values, found.cells, strict=True):
        yield from ((x, y, found.regimes[place]) for x, place in zip(found.x.values, row, strict=True))


@pytest.mark.slow
def test_the_threshold_of_sis_is_the_diagonal():
    text = "param b = 0.3, g = 0.1\ncompartment S = 0.9, I = 0.1\nS + I -> 2 I @ b\nI -> S @ g"
    found = epidsl.parse(text).stability(budget=0, region={"b": (0.1, 0.3), "g": (0.25, 1)}).to_dict()["region"]
    stable = [[found["regimes"][place]["stable"] for place in row] for row in found["cells"]]
    assert stable == [
        [["endemic" if b > g else "disease-free"] for b in found["x"]["values"]] for g in found["y"]["values"]
    ]
    assert len(found["regimes"]) == 2


@pytest.mark.slow
def test_of_two_strains_the_one_with_the_larger_number_wins():
    seen = set()
    for x, y, regime in cells("two_strains", {"beta[1]": (0, 5e-6), "beta[2]": (0, 5e-6)}, ["I[1]", "I[2]"]):
        numbers = {"disease-free": 1, "endemic in I[1]": x * 1e5 / 0.1478, "endemic in I[2]": y * 1e5 / 0.1478}
        *losers, winner = sorted((name for name in numbers if numbers[name] >= 1), key=numbers.get)
        if x != y:
            assert (regime.stable, regime.unstable, regime.marginal) == ((winner,), tuple(sorted(losers)), ())
            seen.add(regime)
    assert len(seen) == 5


@pytest.mark.slow
def test_a_boundary_in_a_tiny_part_of_the_range_is_resolved():
    free = 0
    for beta, alpha, regime in cells("sliar", {"beta": (0, 1), "alpha": (0.1, 0.5)}, ["L", "I", "A"]):
        r0 = beta * 1e5 * 0.5 / 0.505 * (0.6 / (0.005 + alpha) + 0.2 / 0.205)
        assert regime.stable == (("endemic",) if r0 > 1 else ("disease-free",))
        free += r0 < 1
    assert free > 500
