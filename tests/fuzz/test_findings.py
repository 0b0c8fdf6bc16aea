"""Inputs of each kind that the fuzzer has found to let out another exception, or to hang."""

import pytest

import epidsl


@pytest.mark.parametrize("text", ["compartment X = X\nX|T -> 0 @ T + Normal(2, X)"])
def test_a_model_is_refused(text):
    with pytest.raises(epidsl.ModelError):
        epidsl.parse(text)
