"""Other names, and another order of the statements, change no distribution.

A comparison of laws makes 30 assertions, each with a false-alarm rate of 1e-6: 1e-4 for the quick tests in all, and
2e-3 for the deep ones.
"""

import random
import re

import pytest
from hypothesis import strategies as st

from tests.support.properties import assert_same_laws, depths, for_all, run
from tests.support.random_models import COLUMNS, Traits, models, padded

# Words of this language, of Python, of sympy and of generated code; and other scripts.
WORDS = ["rate", "infected", "lambda", "E", "I", "gamma", "a0", "x1", "values", "None", "β", "Хворі", "S1", "data"]


def rewritten(model, rng: random.Random) -> tuple[str, dict[str, str]]:
    """The statements whose order breaks ties keep it among themselves."""
    statements = rng.sample(model.free, len(model.free))
    places = sorted(rng.choices(range(len(statements) + 1), k=len(model.ordered)))
    for place, statement in reversed(list(zip(places, model.ordered, strict=True))):
        statements.insert(place, statement)
    old = [*COLUMNS, "size", "unit", "k2", "k3"]
    names = dict(zip(old, rng.sample(WORDS, len(old)), strict=True))
    text = "\n".join(statements)
    return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), padded(text)), names


@pytest.mark.slow
@depths(1, 15)
@pytest.mark.parametrize(
    ("method", "traits"),
    [
        ("exact", Traits()),
        ("exact", Traits(discrete=True)),
        ("tau", Traits()),
        ("langevin", Traits(smooth=True, timed=False, noisy=True)),
    ],
    ids=["exact", "discrete", "tau", "langevin"],
)
def test_the_law_stays(method, traits, examples):
    @for_all(examples, models(traits, [5, 50]), st.randoms(use_true_random=True))
    def check(model, rng):
        text, names = rewritten(model, rng)
        first, second = run(model.padded, model, method, 400), run(text, model, method, 400, seed=2)
        assert_same_laws(first, {name: second[names[name]] for name in COLUMNS}, text)


@depths(1, 15)
@pytest.mark.parametrize("discrete", [False, True], ids=["continuous", "discrete"])
def test_the_limit_stays(discrete, examples):
    @for_all(examples, models(Traits(smooth=True, discrete=discrete), [50]), st.randoms(use_true_random=True))
    def check(model, rng):
        text, names = rewritten(model, rng)
        first, second = run(model.padded, model, "ode"), run(text, model, "ode")
        for name in COLUMNS:
            assert second[names[name]] == pytest.approx(first[name], abs=1e-4 * (first[name].max() + 1)), text
