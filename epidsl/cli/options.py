"""The flags and the steps that several commands share."""

import sys
import warnings
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from epidsl.cli import interrupts
from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.errors import Error, FileError
from epidsl.diagnostics.records import Diagnostic, Source
from epidsl.io.text import clean_text

if TYPE_CHECKING:
    from epidsl.inference.outcome import FitRequest
    from epidsl.methods.job import Watcher
    from epidsl.model.network import Network
    from epidsl.model.spec import Spec
    from epidsl.simulate.driver import Request

MODEL_HELP = "a .epi file, an SBML file, or the name of a bundled model"
_PATHS = ("model", "models", "data", "out", "summary", "plot", "fitted")


class Once(Action):
    """The action of any flag with a value, unless it may be repeated. The last value wins, with a warning."""

    _is_given = False

    def __call__(self, _parser: ArgumentParser, options: Namespace, value: Any, flag: str | None = None) -> None:
        if self._is_given:
            fix = "give it once" + ", with commas between the values" * ("," in str(self.metavar))
            tell([Diagnostic("W0805", f"{flag} is given more than once, and only the last counts", None, fix)])
        self._is_given = True
        setattr(options, self.dest, value)


class _Scenarios(Action):
    def __call__(self, _parser: ArgumentParser, options: Namespace, name: Any, _flag: str | None = None) -> None:
        from epidsl.model.scenarios import joined

        options.scenario = name if options.scenario is None else joined([options.scenario, name])


def with_clean_names(options: Namespace) -> Namespace:
    """Normalises the arguments as a model's text is normalised, whatever the locale. Paths are left as they are."""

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


def moment(text: str) -> float | str:
    """The value of a flag that takes a time. A date stays text until the model is known."""
    from epidsl.syntax.dates import ISO_DATE, is_date

    if ISO_DATE.fullmatch(text.strip()):
        return text
    if is_date(text.strip()):
        raise ArgumentTypeError(f"{text!r} is a date; write it as year-month-day, such as 2024-03-15")
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"invalid float value: {text!r}") from None


def network_of(model: str, options: Namespace) -> "Network":
    from epidsl.model.front import build_network, read_spec
    from epidsl.opening import open_model

    found = Collector()
    spec = read_spec(*open_model(model), found)
    return build_network(spec, options.scenario, options.set, found, () if found.failed else fitted_of(options, spec))


def add_fitted(parser: ArgumentParser) -> None:
    parser.add_argument("--fitted", metavar="FILE", help="what fit or sample wrote; it applies before the scenario")
    parser.set_defaults(fitted_values=None)


def fitted_of(options: Namespace, spec: "Spec") -> tuple[Source, ...]:
    """Reads `--fitted` into `options.fitted_values`, and gives the settings that apply first."""
    if getattr(options, "fitted", None) is None:
        return ()
    from epidsl.simulate.fitted import read_fitted

    options.fitted_values = fitted = read_fitted(options.fitted)
    return fitted.settings(spec) if fitted else ()


def warn(network: "Network") -> None:
    from epidsl.model.scenarios import overridden

    tell([*network.warnings, *overridden(network)])


def tell(messages: Iterable[object]) -> None:
    for message in messages:
        print(message, end="\n\n", file=sys.stderr, flush=True)


def add_request(parser: ArgumentParser, runs_help: str) -> None:
    add = parser.add_argument
    add(
        "--method",
        help="exact, tau, binomial, ode, sde or langevin (default: exact; sde with noise, else ode with equations)",
    )
    add("--rtol", metavar="R", type=float, help="the relative tolerance of ode or tau")
    add("--atol", metavar="A", type=float, help="the absolute tolerance of ode")
    add("--dt", metavar="DT", type=float, help="the step of binomial, sde or langevin; the longest step of ode or tau")
    add("--until", metavar="T", type=moment, help="the end, as a time or a date (default: that of the model's 'time')")
    add("--every", metavar="DT", type=float, help="the step between output times")
    add("--times", metavar="T,T,...", type=_listed_times, help="the output times, one by one")
    add("--runs", metavar="N", type=int, help=f"{runs_help} (default: 1, or 1000 with draws in --fitted)")
    add_fitted(parser)
    add("--seed", metavar="S", type=int, help="the seed (default: a fresh one, which is printed)")
    add("--threads", metavar="N", type=int, help="how many threads (default: one for each core)")
    add("--cluster", metavar="ADDRESS", help="spread the runs over a Dask cluster; local starts one here")


def add_data(parser: ArgumentParser) -> None:
    """The arguments of the commands that compare a model with data."""
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    add("data", metavar="DATA", help="a CSV or .xlsx table with a time column, and one for each 'data' line")
    add("--start", metavar="DATE", help="the date of time 0, where the data have dates")
    add("--weeks", type=str.lower, choices=("iso", "mmwr"), help="the data's weeks begin on Monday, or on Sunday (CDC)")
    add("--as-of", metavar="T", help="hide the rows after this time or date")
    add_settings(parser)
    add("--particles", metavar="N", type=int, help="use the stochastic model, by a particle filter")
    add("--method", help="with --particles: exact, binomial, tau, sde or langevin (default: exact; sde with noise)")
    add("--dt", metavar="DT", type=float, help="with --particles: the step of binomial, sde or langevin")
    add("--seed", metavar="S", type=int, help="the seed (default: a fresh one, which is printed)")
    add("--threads", metavar="N", type=int, help="how many threads (default: one for each core)")
    add("--rtol", metavar="R", type=float, help="the relative tolerance of the ODE solver")
    add("--atol", metavar="A", type=float, help="the absolute tolerance of the ODE solver")


def fit_request_of(options: Namespace) -> "FitRequest":
    from epidsl.inference.outcome import FitRequest

    return FitRequest(**{name: value for name, value in vars(options).items() if name in FitRequest.__annotations__})


def _listed_times(text: str) -> list[float | str]:
    try:
        return [moment(part) for part in text.split(",")]
    except ArgumentTypeError as error:
        fault = error if "date" in str(error) else f"{text!r} is not a list of numbers such as 1,2.5,7"
        raise ArgumentTypeError(fault) from None


def request_of(options: Namespace) -> "Request":
    from epidsl.simulate.driver import Request

    given, fitted = {name: getattr(options, name) for name in Request.__dataclass_fields__}, options.fitted_values
    runs = options.runs if options.runs is not None else fitted.usual_runs if fitted else 1
    given.update(runs=runs, fitted=fitted)
    return Request(**given)


@contextmanager
def watched(bar: bool = True) -> Iterator["Watcher"]:
    from epidsl.report.progress import watching

    told: set[str] = set()

    def show(warning: Warning | str, *_location: object, **_more: object) -> None:
        if str(warning) not in told:
            told.add(str(warning))
            tell([warning])

    with watching(sys.stderr, tells=True, bar=bar) as watcher, warnings.catch_warnings():
        watcher.is_command = True
        # SciPy warns of trial values that the caller recovers from, or else reports as a fault of its own.
        warnings.filterwarnings("ignore", module=r"scipy\.")
        warnings.showwarning = show  # type: ignore[assignment]
        watcher.saving = interrupts.allow_time_to_save  # type: ignore[method-assign]
        yield watcher


def write_each(writes: Iterable[Callable[[], None]]) -> None:
    """Writes every file that can be written, and raises the errors of the others at the end."""
    faults: list[FileError] = []
    try:
        for write in writes:
            try:
                write()
            except FileError as fault:
                faults.append(fault)
    finally:
        if faults:
            raise Error("; also ".join(map(str, faults)))
