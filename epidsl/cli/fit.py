"""Estimate params from a data file."""

import json
from argparse import ArgumentParser, Namespace

from epidsl.cli.options import add_data, fit_request_of, network_of, tell, warn, watched

EXAMPLE = "epidsl fit school.epi school.csv --estimate beta,gamma --out fit.json --plot fit.png"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_data(parser)
    add("--estimate", metavar="a,b", action="append", help="the params (default: those with a prior or no value)")
    add("--intervals", choices=("profile", "hessian", "none"), help="how to find them (default: profile)")
    add("--starts", metavar="N", type=int, help="how many searches to make (default: 5, or 3 with --particles)")
    add("--iterations", metavar="N", type=int, help="the passes of each search with --particles (default: 40)")
    add("--out", metavar="FILE", help="write .json, .txt, or .epi for a scenario; - is JSON on standard output")
    add("--plot", metavar="FILE", help="draw the data, the fit and the profiles as .png, .svg or .pdf")


def execute(options: Namespace) -> int:
    from epidsl.inference.driver import fit
    from epidsl.inference.result import PICTURES, REPORTS, Fit, check_output

    wanted = ((None if options.out == "-" else options.out, REPORTS), (options.plot, PICTURES))
    files = {path: endings for path, endings in wanted if path is not None}
    for path, endings in files.items():
        check_output(path, endings)
    network = network_of(options.model, options)
    warn(network)
    with watched() as watcher:
        found = Fit(fit(network, fit_request_of(options), watcher))
    tell(found.warnings)
    # A file goes before standard output, whose reader may stop early.
    for path in files:
        found.save(path)
    print(json.dumps(found.to_dict(), indent=2) if options.out == "-" else f"{found!r}\n\n{found.scenario().rstrip()}")
    return 0
