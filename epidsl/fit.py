"""Private. The names under which older pickles of sweeps and estimates look for their classes."""

import sys

from epidsl.inference import outcome
from epidsl.sweep import design, driver, metrics

_FORMER = {"records": outcome, "sweep": driver, "sweep_design": design, "sweep_metrics": metrics}
sys.modules.update({f"{__name__}.{name}": module for name, module in _FORMER.items()})
