import json

import pytest

SIS = """param beta = 0.3, gamma = 0.1, N = 1000, unused = 1, p = 1 in 0..1
compartment S = N - 10, I = 10
S + I -> 2 I @ p * beta / N
I -> S @ gamma
scenario slow { gamma = 0.2 }
"""


@pytest.fixture
def model(here):
    (here / "sis.epi").write_text(SIS)
    return "sis.epi"


def test_the_scan_follows_the_scenario_and_the_settings(cli, here, model):
    flags = "--scenario slow --set p=0.5 --scan beta=0..1 --out report.json"
    assert cli("stability", model, *flags.split()).status == 0
    data = json.loads((here / "report.json").read_text())
    assert data["r0"]["value"] == pytest.approx(0.75)
    assert data["scan"]["param"] == "beta"
    assert [(it["kind"], it["value"]) for it in data["scan"]["points"]] == [("transcritical", pytest.approx(0.4))]


def test_the_terminal_gets_ascii_with_the_verdict_first(cli, model):
    text = cli("stability", model).out
    assert text.isascii()
    assert text.splitlines()[3].startswith("R0 is 3, above 1")


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--scan beta", 2, "NAME=LOW..HIGH"),
        ("--scan beta=1..0", 2, "the lower first"),
        ("--scan beta=0..inf", 2, "finite"),
        ("--scan beta=0..1 --scan gamma=0..1", 2, "--region"),
        ("--region beta=0..1 beta=0..2", 2, "two different"),
        ("--budget -1", 2, "budget"),
        ("--at nan", 2, "finite"),
        ("--out report.pdf", 2, ".html"),
        ("--out nowhere/report.md", 1, "does not exist"),
        ("--scan bta=0..1", 1, "'beta'"),
        ("--scan S=0..1", 1, "E1020"),
        ("--scan unused=0..1", 1, "E1020"),
        ("--scan p=0..2", 1, "outside its range"),
    ],
)
def test_bad_flags_are_explained(cli, model, flags, status, words):
    outcome = cli("stability", model, *flags.split())
    assert (outcome.status, outcome.out) == (status, "")
    assert words in outcome.err
