import numpy as np
import pytest

import epidsl
from tests.model.inspection import arrows, faults, initial

MODEL = """
    index a in {child, adult}
    param R0 = 2 in 0..9, gamma = 0.5, beta = R0 * gamma, w[a] = [1, 10], N = 100
    compartment X[a] = N
    X -> 0 @ beta * w
    scenario fast { gamma = 1 }
    scenario both extends fast {
      R0 = 3
      w[a] = [2, 20]
    }
"""


@pytest.mark.parametrize(
    ("scenario", "params", "rates"),
    [
        (None, {}, [1, 10]),
        ("fast", {}, [2, 20]),
        ("both", {}, [6, 60]),
        ("both", {"R0": 4}, [8, 80]),
        ("both", {"w[adult]": 1}, [6, 3]),
        (None, {"beta": 7}, [7, 70]),
        (None, {"beta": "gamma / 4"}, [0.125, 1.25]),
        (None, {"w": np.array([3, 4])}, [3, 4]),
        (None, {"w": np.float32(2)}, [2, 2]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*W0804")
def test_settings_follow_the_scenario_and_derived_params_follow_both(scenario, params, rates):
    assert list(arrows(MODEL, scenario, **params).values()) == rates


def test_the_name_of_a_compartment_sets_its_initial_count():
    assert initial(MODEL, **{"N": 7, "X[adult]": 3}) == {"X[child]": 7, "X[adult]": 3}


def test_a_size_and_its_list_can_be_set_together():
    text = "param K = 2, w[p] = [1, 2]\nindex p in 1..K\ncompartment X[p] = w"
    assert initial(text, K=3, w=[4, 5, 6]) == {"X[1]": 4, "X[2]": 5, "X[3]": 6}


@pytest.mark.parametrize(
    ("scenario", "params", "code"),
    [
        ("fats", {}, "E0204"),
        (None, {"gama": 1}, "E0204"),
        (None, {"R0": 10}, "E0213"),
        (None, {"gamma": "beta"}, "E0203"),
        (None, {"gamma": "t"}, "E0210"),
        (None, {"X": "Poisson(3)"}, "E0502"),
        (None, {"w": [1, 2, 3]}, "E0304"),
        (None, {"N": -1}, "E0215"),
        (None, {"N": "1, gamma = 2"}, "E0101"),
        (None, {"N": "9^9^9^9"}, "E0209"),
    ],
)
def test_a_faulty_setting_is_refused(scenario, params, code):
    assert [found for found, _ in faults(MODEL, scenario, **params)] == [code]


@pytest.mark.parametrize("wrong", [float("nan"), None, {"child": 1}, 1j])
def test_a_value_that_is_no_number_is_refused(wrong):
    with pytest.raises(epidsl.Error, match="finite number"):
        epidsl.parse(MODEL).run(until=1, params={"N": wrong})


def test_a_run_names_every_param_that_it_needs_and_lacks():
    model = epidsl.parse("param mu, nu, spare, total = mu + nu\ncompartment X = 5\nX -> 0 @ total")
    with pytest.raises(epidsl.RunError) as caught:
        model.run(until=1)
    assert [it.message for it in caught.value.diagnostics] == [f"a run needs a value for '{x}'" for x in ("mu", "nu")]
    assert model.run(until=1, params={"total": 0})["X"][0, -1] == 5


def test_a_param_that_sizes_a_family_may_come_with_the_run():
    model = epidsl.parse("param K\nindex p in 1..K\ncompartment X[p] = p")
    assert model.run(times=[0], params={"K": 3})["X"].tolist() == [[[1, 2, 3]]]


@pytest.mark.parametrize("params", ["top = 1, k = 0.5 in 0..top", "k = 0.5 in 0..top, top = 2 * k"])
def test_a_range_may_name_other_params(params):
    text = f"param {params}\ncompartment I = 1\nI -> 0 @ k"
    assert arrows(text) == {"I -> 0": 0.5}
    assert faults(text, top=0.25) == [("E0213", 1)]
