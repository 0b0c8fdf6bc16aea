"""The bundled models that use functions, dates and subscripts in time."""

from pathlib import Path

import pytest

import epidsl

REPORT = Path(__file__).parents[3] / "shared" / "workloads" / "sitrep.csv"


@pytest.mark.skipif(not REPORT.exists(), reason="needs the shared workloads")
def test_the_situation_report_has_its_reference_likelihood():
    assert epidsl.load("sitrep").log_likelihood(REPORT, scenario="truth") == pytest.approx(-1009.95, abs=0.01)


def test_measles_infects_nearly_every_child():
    result = epidsl.load("measles").run("ode", every=7, seed=1)
    cases = result["cases"][0]
    assert cases.sum() == pytest.approx(0.488 * 55000 * 14, rel=0.1)
    assert (cases == cases.round()).all()
