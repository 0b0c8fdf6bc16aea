"""Libraries that only some outputs need."""

from importlib import import_module
from types import ModuleType

from epidsl.diagnostics.errors import Error

_PACKAGE_OF = {"libsbml": "python-libsbml"}


class MissingExtraError(Error, ImportError):
    """An optional library is not installed, or does not load."""


def require(purpose: str, *modules: str) -> ModuleType:
    """Import the modules and return the first, or say all that must be installed for `purpose`."""
    faults = {}
    for module in modules:
        try:
            import_module(module)
        except ImportError as fault:
            faults[module.partition(".")[0]] = fault
    if faults:
        packages = " ".join(_PACKAGE_OF.get(name, name) for name in faults)
        raise MissingExtraError(
            f"{purpose} needs {' and '.join(faults)}, which cannot be imported; run: pip install {packages}"
        ) from next(iter(faults.values()))
    return import_module(modules[0])
