"""The exceptions that users see."""

from collections.abc import Iterable

from epidsl.diagnostics.records import Diagnostic


class Error(Exception):
    """Any fault that epidsl reports."""

    __module__ = "epidsl"


class DiagnosedError(Error):
    """A fault that comes with coded messages."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class ModelError(DiagnosedError):
    """The model, one of its tables or a param's value is at fault. `diagnostics` holds the messages."""

    __module__ = "epidsl"


class RunError(DiagnosedError):
    """A run could not start or could not go on. `diagnostics` holds the messages."""

    __module__ = "epidsl"


class UsageError(Error, ValueError):
    """An argument or a flag makes no sense, whatever the model."""


class FileError(Error):
    """A file cannot be read, understood or written. `cause` names the file and the place in it."""

    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(cause, fix)
        self.cause = cause
        self.fix = fix

    def __str__(self) -> str:
        return f"{self.cause}; {self.fix}"
