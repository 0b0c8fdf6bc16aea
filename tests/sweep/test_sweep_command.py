import csv
import io

import pytest

import epidsl

MODEL = """
time 0..10
index a, b in {x, y}
param C[a,b] = 1, k = 0.1 in 0..1, end = 5
compartment I[a] = 20
I[a] -> 0 @ k * sum(C[a,b] for b)
scenario fast { k = 0.3 }
"""


@pytest.fixture
def sweep(cli, here):
    (here / "m.epi").write_text(MODEL)
    return lambda line: cli("sweep", "m.epi", "--seed", 1, *line.split())


def test_the_file_has_one_row_a_run(sweep):
    outcome = sweep("--vary scenario=none,fast --vary C[x,y]=0..1:3 --runs 2 --metric left=last(I) --out -")
    head, *rows = csv.reader(io.StringIO(outcome.out))
    assert head == ["scenario", "C[x,y]", "run", "left[x]", "left[y]"]
    assert [row[:3] for row in rows] == [[s, c, r] for s in ("none", "fast") for c in ("0", "0.5", "1") for r in "01"]
    run = epidsl.parse(MODEL).run(scenario="fast", params={"C[x,y]": 1}, runs=2, seed=1)
    assert list(map(float, rows[-1][3:])) == run["I"][1, -1].tolist()
    assert outcome.status == 0


def test_a_failed_point_is_named_and_the_file_is_written(sweep, here):
    outcome = sweep("--vary k=2,0 --metric last(I[x]) --out s.csv")
    assert outcome.status == 1
    assert "E0213" in outcome.err
    assert "this was at k=2" in outcome.err
    assert (here / "s.csv").read_text() == "k,run,last(I[x])\n2,0,nan\n0,0,20\n"


def test_the_terminal_gets_a_table(sweep):
    assert ["0", "20"] in [line.split() for line in sweep("--vary k=0,1 --metric last(I[x])").out.splitlines()]
    assert "median" in sweep("--sample 64").out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--vary k=0..1:3 --vary scenario", "central 95%"),
        ("--vary k=0..1:3 --vary C=1,2", "Colour"),
        ("--vary k --vary C=1..2 --sample 8", "partial rank correlation"),
        ("--vary scenario=none,fast", "Dot"),
    ],
)
def test_the_plot_suits_the_design(sweep, here, line, words):
    assert sweep(f"{line} --runs 3 --metric mean(I[x]) --plot s.svg").status == 0
    assert words in (here / "s.svg").read_text()


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("", 2, "say what to vary"),
        ("--vary k", 2, "give k values"),
        ("--vary k=0..1", 2, "k=0..1:5"),
        ("--vary k=0..1:1", 2, "from 2 up"),
        ("--vary k=0,,1", 2, "finite numbers"),
        ("--vary k=nan", 2, "finite numbers"),
        ("--vary k=1,1", 2, "once"),
        ("--vary k=1 --vary k=0", 2, "twice"),
        ("--vary C=1 --vary C[x,x]=0", 2, "both vary"),
        ("--vary k=1..0 --sample 4", 2, "smaller"),
        ("--vary k=1 --design lhs", 2, "goes with sample"),
        ("--vary k=1 --runs 0", 2, "runs"),
        ("--vary k=1 --metric sum(I)", 2, "no metric"),
        ("--vary k=1 --metric k=max(I[x])", 2, "two columns"),
        ("--vary k=1 --metric max(J)", 1, "not a column"),
        ("--vary k=1 --out s.nc", 2, ".csv"),
        ("--vary kk=1", 1, "did you mean 'k'"),
        ("--vary scenario=fest", 1, "did you mean 'fast'"),
        ("--vary end --sample 4", 1, "E1201"),
        ("--vary k=0..1:99999999999", 1, "E1202"),
        ("--vary k=2,3", 1, "E0213"),
    ],
)
def test_bad_input_is_explained(sweep, line, status, words):
    outcome = sweep(line)
    assert (outcome.status, words in outcome.err) == (status, True), outcome.err
