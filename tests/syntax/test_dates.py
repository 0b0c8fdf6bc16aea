"""In a model without dates, a date is arithmetic, and is told to be."""

import pytest

import epidsl
from tests.model.inspection import faults

HEAD = "time 0..100 day\ncompartment S = 100, V\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2024-03-15", "subtraction, which gives 2006"),
        ("2024-3-5", "subtraction, which gives 2016"),
        ("2024−12−22", "subtraction, which gives 1990"),
        ("2024-03", "subtraction, which gives 2021"),
        ("15-03-2024", "subtraction, which gives -2012"),
        ("15/03/2024", "division, which gives 0.00247"),
        ("12/25/2024", "division, which gives 0.000237"),
        ("15/03/24", "division, which gives 0.208"),
        ("2024/03/15", "division, which gives 44.97"),
    ],
)
def test_a_date_is_told_with_its_value(text, words):
    found = epidsl.parse(f"{HEAD}at {text}: move 50 from S to V").warnings
    (warning,) = (it for it in found if it.code == "W0108")
    assert words in warning.message


@pytest.mark.parametrize(
    "line",
    [
        "time 2024-01-01..3000",
        "param start = 2024-03-15",
        "S -> 0 @ schedule(0: 1, 2024-03-15: 2)",
        "S -> 0 @ 0.1 * (t>2024-03-15)",
        "scenario late { S = 2024-03-15 }",
        "at 2024-03-15T12: add 1 to S",
    ],
)
def test_a_date_is_told_wherever_it_stands(line):
    assert ("W0108", 2) in faults(f"compartment S = 1\n{line}")


@pytest.mark.parametrize(
    "text",
    ["2024 - 03 - 15", "1000-10", "1/70/365", "1/7/1000", "1/12/30", "2024-13-40", "1/2/2024.5", "1 # 2024-03-15"],
)
def test_arithmetic_is_left_alone(text):
    assert faults(f"var x = {text}") == []


def test_a_date_with_points_gets_advice():
    with pytest.raises(epidsl.ModelError, match="write it as 2024-03-15"):
        epidsl.parse(f"{HEAD}at 15.03.2024: move 50 from S to V")


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["check", "--set", "S=2024-03-15"], 0),
        (["run", "--until", "2024-03-15"], 2),
        (["run", "--times", "1,15/03/2024"], 2),
        (["stability", "--at", "2024-03-15"], 2),
    ],
)
def test_a_date_in_a_flag_is_told(cli, here, arguments, status):
    (here / "m.epi").write_text(HEAD)
    outcome = cli(arguments[0], "m.epi", *arguments[1:])
    assert (outcome.status, "date" in outcome.err.splitlines()[-1 if status else 0]) == (status, True)
