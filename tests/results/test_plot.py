import io
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from epidsl.results.files import write_plot
from tests.results.samples import MIXED, result_of, variable

pytestmark = pytest.mark.filterwarnings("error")


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


def test_what_is_drawn():
    assert titles(result_of(MIXED).plot()) == ["хворі"]
    assert titles(result_of(MIXED[:3]).plot()) == ["S[a]", "I[n,m]", "level"]
    assert titles(result_of(MIXED).plot(vars=["level", "I01"])) == ["I[0,1]", "level"]


def test_few_runs_are_paths():
    result = result_of([variable("X")], runs=10)
    assert_allclose([line.get_ydata() for line in result.plot().axes[0].lines], result["X"])


def test_many_runs_are_a_mean_and_a_band():
    result = result_of([variable("X")], runs=50)
    figure = result.plot()
    (axes,) = figure.axes
    assert_allclose([line.get_ydata() for line in axes.lines], [result["X"].mean(0)])
    edge = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(edge), np.unique(np.percentile(result["X"], [2.5, 97.5], axis=0)))
    assert "mean of 50 runs; band: their central 95%" in figure.get_supxlabel()
    assert axes.get_xlabel() == "time (day)"


def test_what_is_left_out_is_said():
    variables = [variable("X", k=range(1000)), *(variable(f"Y{number}") for number in range(199))]
    figure = result_of(variables, np.ones((1, 3, 1)) * np.arange(1199)).plot()
    assert "first 16 of 200" in " ".join(figure.get_supxlabel().split())
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert labels == [*(f"X[{k}]" for k in range(993, 1000)), "993 others"]


def test_users_text_stays_text(tmp_path):
    title = r"$\bad{ <b>Грип</b> & 漢$"
    result = result_of([variable("_S", a=["$x$", "<"]), variable("Y", "observable")], title=title, unit="$d^$")
    write_plot(result, tmp_path / "a.svg", everything=True)
    texts = {node.text for node in ElementTree.parse(tmp_path / "a.svg").iter()}
    assert {title, "_S[a]", '_S["$x$"]', '_S["<"]', "time ($d^$)", "Y"} <= texts
    write_plot(result, tmp_path / "a.pdf")
    result.plot().savefig(io.BytesIO(), bbox_inches="tight")


@pytest.mark.parametrize("value", [np.nan, np.inf, 0, 1e308])
@pytest.mark.parametrize(("runs", "times"), [(1, 3), (11, 1)])
def test_degenerate_values_render(value, runs, times):
    figure = result_of([variable("X", k=range(20))], np.full((runs, times, 20), value)).plot()
    figure.draw_without_rendering()
    assert bool(figure.axes[0].texts) == (value != 0)


def test_rounding_in_a_total_is_not_magnified():
    low, high = result_of([variable("N")], [[[1000], [1000 + 1e-9]]]).plot().axes[0].get_ylim()
    assert high - low > 1


def test_shows_in_a_notebook_without_touching_global_state():
    before = dict.copy(matplotlib.rcParams)
    figure = result_of(MIXED).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None
    assert dict.copy(matplotlib.rcParams) == before
