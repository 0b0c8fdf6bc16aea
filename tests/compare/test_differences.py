import math

import pytest

from tests.compare.differences import compare


@pytest.mark.parametrize(
    ("old", "new", "size"),
    [
        ({"I": [[1.0, math.nan]]}, {"I": [[1.0, math.nan]], "added": 1}, 0),
        ({"I": [1.0, 0.5]}, {"I": [1.0, math.nextafter(0.5, 1)]}, 2**-53),
        ([100.0, 0.0], [100.0, 1e-8], 1e-10),
        ("0.5*beta", "0.25*beta", 0.5),
        ("0.5*beta", "0.5*gamma", math.inf),
        ("W0101", "W0101 W0102", math.inf),
        ([1.0], [math.nan], math.inf),
        ([1.0], [math.inf], math.inf),
        ([1.0], [1.0, 1.0], math.inf),
        ([1.0, None], [2.0, None], 0.5),
        ({"result": 1}, {"refusal": []}, math.inf),
    ],
)
def test_the_size_of_a_difference(old, new, size):
    assert compare(old, new).size == pytest.approx(size, rel=1e-9, abs=0)
