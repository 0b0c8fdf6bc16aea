from itertools import combinations

import pytest

import epidsl
from epidsl.report.diagram.drawing import draw
from epidsl.report.diagram.flows import flows, graph_of


def test_flows_have_their_branches_and_catalysts():
    found = {(it.source, it.target): it for it in flows(epidsl.load("sliar")._spec)}
    assert found["S", "L"].catalysts == ("I", "A")
    assert found["L", "A"].labels == ("(1 - p) * kappa",)
    assert found[None, "S"].labels == ("mu * N",)
    assert len(found) == 11


def test_a_timed_arrow_is_labelled_by_its_stay():
    found = {(it.source, it.target): it for it in flows(epidsl.load("covid")._spec)}
    assert found["V", "U"].labels == ("after omega_V",)


@pytest.mark.parametrize("name", ["sir", "sliar", "two_strains", "svir", "covid", "tuberculosis"])
def test_no_label_or_box_covers_another(name):
    model = epidsl.load(name)
    drawing = draw(model._spec, model._network(None, None))
    labels = [text.corners for text in drawing.texts if text.size < max(it.size for it in drawing.texts)]
    for (a, b), (c, d) in combinations([*drawing.boxes, *labels], 2):
        assert b.real <= c.real or d.real <= a.real or b.imag <= c.imag or d.imag <= a.imag


def test_two_strains_show_reinfection_by_the_other_strain():
    model = epidsl.load("two_strains")
    found = {(flow.source, flow.target): flow for flow in graph_of(model._spec, model._network(None, None))[1]}
    assert (found["R[1]", "Y[2]"].catalysts, found["R[2]", "Y[1]"].catalysts) == (("I[2]",), ("I[1]",))
    assert ("R[1]", "Y[1]") not in found
