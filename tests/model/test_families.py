import pytest

import epidsl
from tests.model.inspection import arrows, faults, initial, network, value

GROUPS = "index a, b in {child, adult}\nparam C[a,b] = [[1, 2], [3, 4]]\ncompartment S[a] = [10, 20], I[a] = [5, 7]\n"


def test_a_statement_stands_for_every_combination_that_where_lets_through():
    assert arrows(GROUPS + "S[a] + I[b] -> I[a] + I[b] @ C where a != b") == {
        "S[child] + I[adult] -> I[child] + I[adult]": 2,
        "S[adult] + I[child] -> I[adult] + I[child]": 3,
    }


def test_subscripts_go_by_value_and_may_be_arithmetic():
    text = "param K = 4\nindex p in 2..K\ncompartment I[p] = p^2\nI[p] -> I[p+1] @ p where p < K"
    assert arrows(text) == {"I[2] -> I[3]": 2, "I[3] -> I[4]": 3}
    assert initial(text, K=3) == {"I[2]": 4, "I[3]": 9}


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("sum(I)", 12),
        ("sum(C)", 10),
        ("sum(C[child,b] * I[b] for b)", 19),
        ("sum(C[a,b] * S[a] * I[b] for a, b where a != b)", 440),
        ("sum(sum(C for b) * S for a where a == adult)", 140),
        ('S["adult"]', 20),
    ],
)
def test_sums(expression, expected):
    assert value(expression, GROUPS) == expected


def test_sum_of_a_family_adds_all_of_it_even_where_its_index_has_a_value():
    assert arrows(GROUPS + "S -> 0 @ sum(I)") == {"S[child] -> 0": 12, "S[adult] -> 0": 12}


def test_the_spellings_of_papers_work_unless_that_very_name_is_declared():
    text = "index n, m in 0..1\nparam k[n,m] = [[1, 2], [3, 4]], k11 = 9\ncompartment I[n,m] = 1, S[n] = 1\n"
    assert arrows(text + "I_n0 -> S_n @ k_n1\nI01 -> S1 @ k11 + k10") == {
        "I[0,0] -> S[0]": 2,
        "I[1,0] -> S[1]": 4,
        "I[0,1] -> S[1]": 12,
    }


def test_a_target_supplies_only_the_indices_that_the_arrow_leaves_open():
    net = network("""
        index m in 1..3
        param q[m] = [0.25, 0.75, 0]
        compartment L = 1, I[m]
        L -> <q; I1> + <q; I2> @ 1
        I_m -> <q; I3> + <1 - q[m]; 0> @ 1 where m == 1
    """)
    chances = [[net.constant(outcome.probability) for outcome in it.outcomes] for it in net.transitions]
    assert chances == [[0.25, 0.75], [0.25, 0.75]]


def test_an_if_on_indices_guards_a_member_that_does_not_exist():
    text = "index p in 1..2\nparam w[p] = [3, 5], next[p] = if(p < 2, w[p+1], 0)\ncompartment X[p] = [1, 8], Y = 1\n"
    assert arrows(text + "Y -> X[p] @ next + if(p > 1, X[p-1], 100)") == {"Y -> X[1]": 105, "Y -> X[2]": 1}


def test_where_thins_a_declared_family():
    text = "index i, j in 1..2\ncompartment S[i] = 1, Y[i,j] = 10 * i + j where i != j\n"
    assert initial(text) == {"S[1]": 1, "S[2]": 1, "Y[1,2]": 12, "Y[2,1]": 21}
    assert value("sum(Y)", text) == 33
    assert faults(text + "Y[1,1] -> 0 @ 1") == [("E0302", 3)]


def test_init_overrides_members_and_the_narrower_comes_later():
    assert initial(GROUPS + "init S = 1, S[adult] = 2\ninit I[a] = 0 where a == child") == {
        "S[child]": 1,
        "S[adult]": 2,
        "I[child]": 0,
        "I[adult]": 7,
    }
    assert ("E0201", 5) in faults(GROUPS + "init S[adult] = 2\ninit S = 1")


def test_tables_beside_the_model_are_matched_by_label(tmp_path):
    (tmp_path / "ages.csv").write_text("age,size\n0-4,100\n5+,900\n")
    (tmp_path / "contacts.csv").write_text(",5+,0-4\n5+,4,3\n0-4,2,1\n")
    (tmp_path / "beta.csv").write_text("t,beta\n0,10\n4,20\n")
    (tmp_path / "model.epi").write_text("""
        index a, b in labels("ages.csv")
        param C[a,b] = table("contacts.csv")
        compartment S[a] = table("ages.csv")
        observe contacts[a] = sum(C[a,b] * S[b] for b), young = S["0-4"] * interpolate("beta.csv")
    """)
    result = epidsl.load(tmp_path / "model.epi").run(times=[1, 9])
    assert result["contacts"][0, 0].tolist() == [1900, 3900]
    assert result["young"].tolist() == [[1250, 2000]]
    assert 'S["5+"]' in result.columns


@pytest.mark.parametrize(
    ("statement", "code"),
    [
        ("S[elder] -> 0 @ 1", "E0302"),
        ("S -> 0 @ C", "E0303"),
        ("S -> 0 @ 1 where b == child", "E0303"),
        ("let x = sum(S + I)", "E0303"),
        ("let x = S", "E0303"),
        ("var v\nat 1: set v = S", "E0303"),
        ("S -> 0 @ a", "E0305"),
        ("S -> I[b] @ 1 where a < b", "E0305"),
        ("init S = [[1, 2], [3, 4]]", "E0304"),
        ("x[a]: S -> 0 @ 1\nobserve y = count(x[child,adult])", "E0301"),
        ("x[a]: S -> 0 @ 1\nobserve y = count(x[3])", "E0302"),
        ("S -> 0 @ 1 where S > 1", "E0210"),
    ],
)
def test_faults_in_subscripts(statement, code):
    assert {found for found, _ in faults(GROUPS + statement) if found.startswith("E")} == {code}
