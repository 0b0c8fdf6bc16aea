import numpy as np
import pytest

from epidsl.analysis.stability import analyse
from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.records import Source
from epidsl.model.front import build_network, read_spec
from epidsl.symbolic.erlang import with_stages

SIR = """
param beta = 0.5, mu = 0.02, days = 6
compartment S = 99, I = 1, R
0 -> S @ 100 * mu
S -> I @ beta * I / 100
I|T -> R @ T + days
S -> 0 @ mu
I -> 0 @ mu
"""


@pytest.mark.parametrize("declared", ["", "infected I"])
def test_stages_give_the_r0_of_an_erlang_stay(declared, tmp_path):
    found = Collector()
    network = build_network(read_spec(Source("sir", SIR + declared), tmp_path, found), None, (), found)
    analysis = analyse(with_stages(network, 3), budget=2)
    assert analysis.infected.names == ("I_stage[1]", "I_stage[2]", "I_stage[3]")
    assert analysis.r0.number.value == pytest.approx(0.5 / 0.02 * (1 - np.power(1 + 0.02 * 6 / 3, -3)))
    assert analysis.infected.sure
