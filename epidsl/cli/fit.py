"""Estimate params from a data file."""

import json
from argparse import ArgumentParser, Namespace

from epidsl.cli.options import MODEL_HELP, add_settings, network_of, tell, warn, watched

EXAMPLE = "epidsl fit school.epi school.csv --estimate beta,gamma --out fit.json --plot fit.png"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    add("data", metavar="DATA", help="a CSV or .xlsx table with a time column, and one for each 'data' line")
    add("--estimate", metavar="a,b", action="append", help="the params (default: those with a prior or no value)")
    add("--start", metavar="DATE", help="the date of time 0, where the data have dates")
    add("--weeks", type=str.lower, choices=("iso", "mmwr"), help="the data's weeks begin on Monday, or on Sunday (CDC)")
    add_settings(parser)
    add("--starts", metavar="N", type=int, help="how many searches to make (default: 5, or 3 with --particles)")
    add("--particles", metavar="N", type=int, help="fit the stochastic model, by iterated filtering")
    add("--iterations", metavar="N", type=int, help="the passes of each search with --particles (default: 40)")
    add("--seed", metavar="S", type=int, help="for --particles (default: a fresh one, which is printed)")
    add("--out", metavar="FILE", help="write .json, .txt, or .epi for a scenario; - is JSON on standard output")
    add("--plot", metavar="FILE", help="draw the data, the fit and the profiles as .png, .svg or .pdf")


def execute(options: Namespace) -> int:
    from epidsl.inference.driver import fit
    from epidsl.inference.outcome import FitRequest
    from epidsl.inference.result import PICTURES, REPORTS, Fit, check_output

    wanted = ((None if options.out == "-" else options.out, REPORTS), (options.plot, PICTURES))
    files = {path: endings for path, endings in wanted if path is not None}
    for path, endings in files.items():
        check_output(path, endings)
    network = network_of(options.model, options)
    warn(network)
    request = FitRequest(**{name: getattr(options, name) for name in FitRequest.__dataclass_fields__})
    with watched() as watcher:
        found = Fit(fit(network, request, watcher))
    tell(found.warnings)
    # A file goes before standard output, whose reader may stop early.
    for path in files:
        found.save(path)
    print(json.dumps(found.to_dict(), indent=2) if options.out == "-" else f"{found!r}\n\n{found.scenario().rstrip()}")
    return 0
