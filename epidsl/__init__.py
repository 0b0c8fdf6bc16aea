"""A text language and compiler for epidemic models.

The names in `__all__` are the public interface. Every submodule is private, and may change in any release.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from epidsl._version import __version__

if _TYPE_CHECKING:
    from epidsl._api import Model, load, parse
    from epidsl.diagnostics.errors import Error, ModelError, RunError
    from epidsl.inference.forecast.result import Forecast
    from epidsl.inference.result import Fit
    from epidsl.inference.sampling.result import Posterior
    from epidsl.report.stability.report import Report
    from epidsl.results.result import Result
    from epidsl.sweep.result import Sweep

__all__ = [
    "Error",
    "Fit",
    "Forecast",
    "Model",
    "ModelError",
    "Posterior",
    "Report",
    "Result",
    "RunError",
    "Sweep",
    "__version__",
    "load",
    "parse",
]

# Loaded on first use, so that `epidsl --help` does not wait for sympy and numba.
_LAZY = {
    **dict.fromkeys(("Error", "ModelError", "RunError"), "diagnostics.errors"),
    "Fit": "inference.result",
    "Forecast": "inference.forecast.result",
    "Model": "_api",
    "Posterior": "inference.sampling.result",
    "load": "_api",
    "parse": "_api",
    "Report": "report.stability.report",
    "Result": "results.result",
    "Sweep": "sweep.result",
}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'epidsl' has no attribute {name!r}")
    with _import_module("epidsl._interrupts").whole_imports():
        return getattr(_import_module(f"epidsl.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
