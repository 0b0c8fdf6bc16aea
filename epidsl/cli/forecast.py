"""Forecast the columns of a data file, and the observables."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from functools import partial

from epidsl.cli.options import add_data, add_fitted, fit_request_of, network_of, tell, warn, watched, write_each

EXAMPLE = "epidsl forecast flu.epi flu.csv --fitted draws.csv --horizon 28 --out forecast.csv --plot forecast.png"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_data(parser)
    add_fitted(parser)
    add("--horizon", metavar="H", type=float, help="how far past the last row used (default: to the model's end)")
    add("--quantiles", metavar="P,P,...", type=_levels, help="(default: the forecast hubs' 23)")
    add("--runs", metavar="N", type=int, help="how many runs (default: 1000)")
    add("--format", choices=("quantiles", "hubverse"), default="quantiles", help="the layout of a CSV file")
    add(
        "--out",
        metavar="FILE",
        help="write the quantiles: .csv, .json with the scores, or - for CSV on standard output",
    )
    add("--plot", metavar="FILE", help="draw the data and the bands: .png, .svg or .pdf")


def _levels(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 0.025,0.5,0.975") from None


def execute(options: Namespace) -> int:
    from epidsl.inference.forecast.driver import ForecastRequest, forecast
    from epidsl.inference.forecast.result import TABLES, Forecast, check_forecast_output, csv_text
    from epidsl.inference.result import PICTURES
    from epidsl.results.files import write_chunks

    wanted = ((options.out, TABLES, options.format), (options.plot, PICTURES, "quantiles"))
    files = [file for file in wanted if file[0] is not None and (file[0], file[1]) != ("-", TABLES)]
    for file in files:
        check_forecast_output(*file)
    network = network_of(options.model, options)
    warn(network)
    how = ForecastRequest(options.fitted_values, options.horizon, options.quantiles, options.runs)
    with watched() as watcher:
        found = Forecast(forecast(network, fit_request_of(options), how, watcher))
    tell(found.warnings)
    # A file goes before standard output, whose reader may stop early.
    write_each(partial(found.save, path, form) for path, _, form in files)
    if options.out == "-":
        write_chunks([csv_text(found, options.format)], "-")
    else:
        print(found)
    return 0
