"""Events of one moment that set one another off."""

import pytest

import epidsl
from tests.sbml.building import Builder, by_roadrunner

NOW = "time >= 1"
# The events, each as its trigger and the rest; and y afterwards.
CASES = {
    "a value is taken before an event that another sets off": (
        [(NOW, {"x": "1"}), (NOW, {"y": "z"}), ("x > 0.5", {"z": "5"})],
        0,
    ),
    "and before one that is set off at second hand": (
        [(NOW, {"x": "1"}), (NOW, {"y": "z + 1"}), ("w > 0.5", {"z": "5"}), ("x > 0.5", {"w": "1"})],
        1,
    ),
    "priorities order events that meet through a third": (
        [(NOW, {"priority": "1", "x": "1"}), (NOW, {"priority": "2", "z": "5"}), ("x > 0.5", {"y": "z"})],
        5,
    ),
    "an event that is set off waits for a higher priority": (
        [
            (NOW, {"priority": "3", "x": "1"}),
            (NOW, {"priority": "2", "z": "5"}),
            ("x > 0.5", {"priority": "1", "w": "1"}),
            ("w > 0.5", {"y": "z"}),
        ],
        5,
    ),
    "one without a priority waits too": (
        [(NOW, {"priority": "3", "x": "1"}), (NOW, {"priority": "2", "y": "5"}), ("x > 0.5", {"y": "7"})],
        7,
    ),
    "an event that is set off calls off one that is waiting": (
        [
            (NOW, {"priority": "3", "x": "1"}),
            (f"{NOW} && z < 1", {"persistent": False, "y": "7"}),
            ("x > 0.5", {"priority": "2", "z": "5"}),
        ],
        0,
    ),
    "the queue serves each moment afresh": (
        [
            ("sin(20 * time) > 0.5", {"priority": "3", "x": "x + 1"}),
            ("sin(20 * time) > 0.5", {"priority": "2", "z": "z + 1"}),
            ("x > w", {"early": False, "w": "x", "y": "y + z"}),
        ],
        28,
    ),
}


def saved(events, folder):
    builder = Builder()
    for name in "wxyz":
        builder.species(name, 0)
    for trigger, rest in events:
        builder.event(trigger, **rest)
    return builder.save(folder / "in.xml")


@pytest.mark.parametrize("method", ["ode", "exact"])
@pytest.mark.parametrize("case", CASES)
def test_a_cascade_is_read_as_sbml_has_it(case, method, here):
    events, expected = CASES[case]
    assert epidsl.load(saved(events, here)).run(method, times=[0, 2], seed=1)["y"][0, -1] == expected


@pytest.mark.parametrize("case", CASES)
def test_roadrunner_agrees(case, here):
    events, expected = CASES[case]
    times = [step / 100 for step in range(201)]
    assert by_roadrunner(saved(events, here), ["y"], times)["y"][-1] == expected


def test_a_priority_that_varies_is_refused_where_it_matters(here):
    events = [(NOW, {"priority": "1", "x": "1"}), (NOW, {"priority": "2 * time", "z": "5"}), ("x > 0.5", {"y": "z"})]
    with pytest.raises(epidsl.ModelError, match="priority that orders"):
        epidsl.load(saved(events, here))
