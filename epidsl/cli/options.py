"""The arguments of every command that reads a model."""

import sys
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING, Any

from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.records import Diagnostic, Source
from epidsl.io.text import clean_text

if TYPE_CHECKING:
    from epidsl.model.network import Network

MODEL_HELP = "a .epi file, an SBML file, or the name of a bundled model"
_PATHS = ("model", "models", "data", "out", "summary", "plot")


class Once(Action):
    """The action of any flag with a value, unless it may be repeated. The last value wins, with a warning."""

    _is_given = False

    def __call__(self, _parser: ArgumentParser, options: Namespace, value: Any, flag: str | None = None) -> None:
        if self._is_given:
            fix = "give it once" + ", with commas between the values" * ("," in str(self.metavar))
            warning = Diagnostic("W0805", f"{flag} is given more than once, and only the last counts", None, fix)
            print(warning, end="\n\n", file=sys.stderr)
        self._is_given = True
        setattr(options, self.dest, value)


class _Scenarios(Action):
    def __call__(self, _parser: ArgumentParser, options: Namespace, name: Any, _flag: str | None = None) -> None:
        from epidsl.model.scenarios import joined

        options.scenario = name if options.scenario is None else joined([options.scenario, name])


def with_clean_names(options: Namespace) -> Namespace:
    """A name is spelled as in a model's text, whatever the locale. A path stays as the system gave it."""

    def clean(value: object) -> object:
        if isinstance(value, list | tuple):
            return type(value)(map(clean, value))
        return clean_text(value) if isinstance(value, str) else value

    return Namespace(**{key: value if key in _PATHS else clean(value) for key, value in vars(options).items()})


def add_settings(parser: ArgumentParser) -> None:
    several = "take the params of one of the model's scenarios; several apply in order"
    parser.add_argument("--scenario", metavar="NAME", action=_Scenarios, help=several)
    parser.add_argument(
        "--set",
        metavar="NAME=VALUE",
        type=_setting,
        action="append",
        default=[],
        help="set a param or an initial count, after the scenario; may be repeated",
    )


def _setting(text: str) -> Source:
    if "=" not in text:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return Source("--set", clean_text(text))


def moment(text: str) -> float:
    """The value of a flag that takes a time."""
    refuse_dates(text)
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"invalid float value: {text!r}") from None


def refuse_dates(*texts: str) -> None:
    from epidsl.syntax.dates import is_date

    for text in filter(is_date, map(str.strip, texts)):
        raise ArgumentTypeError(f"{text!r} is a date; give the time as a number, counted as the model's 'time' is")


def network_of(model: str, options: Namespace) -> "Network":
    from epidsl.model.front import build_network, read_spec
    from epidsl.opening import open_model

    found = Collector()
    return build_network(read_spec(*open_model(model), found), options.scenario, options.set, found)


def warn(network: "Network") -> None:
    from epidsl.model.scenarios import overridden

    for warning in (*network.warnings, *overridden(network)):
        print(warning, end="\n\n", file=sys.stderr)
