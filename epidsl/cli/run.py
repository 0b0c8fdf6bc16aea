"""Simulate a model."""

import os
import secrets
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

from epidsl.cli.options import MODEL_HELP, add_request, add_settings, network_of, request_of, warn, watched, write_each
from epidsl.diagnostics.errors import UsageError

if TYPE_CHECKING:
    from epidsl.model.network import Network
    from epidsl.results.ensemble import Ensemble
    from epidsl.simulate.driver import Request

EXAMPLE = "epidsl run covid --scenario exp3 --runs 50 --plot covid.png"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    add_settings(parser)
    add_request(parser, "how many runs")
    add("--vars", metavar="A,B", help="keep only these columns")
    add("--out", metavar="FILE", help="write every run: .csv, .parquet, .nc, or - for CSV on standard output")
    add("--summary", metavar="FILE", help="write means, intervals and quantiles as CSV")
    add("--level", metavar="P", type=float, default=0.95, help="of the mean's interval in the summary (default: 0.95)")
    add("--plot", metavar="FILE", help="draw the runs: .png, .svg or .pdf")
    add(
        "--watch", action="store_true", help="run again, with the same seed, whenever one of the model's files is saved"
    )


def execute(options: Namespace) -> int:
    _check_outputs(options)
    if options.watch:
        from epidsl.cli.watch import watch

        # With one seed throughout, what differs between two outputs is due to the edit.
        if options.seed is None:
            options.seed = secrets.randbits(32)
        watch(options.model, lambda: _run(options))
    _run(options)
    return 0


def _run(options: Namespace) -> None:
    from epidsl.results import files
    from epidsl.results.result import ensemble_of
    from epidsl.simulate.driver import simulate

    network = network_of(options.model, options)
    warn(network)
    request = request_of(options)
    if options.out is not None and options.summary is None and options.plot is None:
        _stream(network, request, options.out)
        return
    began = time.perf_counter()
    with watched() as watcher:
        result = simulate(network, request, watcher)
    seconds, chosen = time.perf_counter() - began, options.vars is not None
    if options.out is None and options.summary is None and options.plot is None:
        from epidsl.report.run_table import print_run

        print_run(result, seconds, chosen)
        return
    print(ensemble_of(result).provenance.closing_line(request.runs, int(result.events.sum()), seconds), file=sys.stderr)
    writes: list[tuple[str | None, Callable[[Any], None]]] = [
        (options.plot, partial(files.write_plot, result, everything=chosen)),
        (options.out, partial(files.write_runs, result)),
        (options.summary, partial(files.write_summary, result, level=options.level)),
    ]
    # A file goes before standard output, whose reader may stop early.
    writes.sort(key=lambda each: each[0] == "-")
    write_each(partial(write, path) for path, write in writes if path is not None)


def _stream(network: "Network", request: "Request", path: str) -> None:
    from epidsl.results.files import write_pieces
    from epidsl.simulate.driver import stream

    began, events, provenance = time.perf_counter(), 0, None

    def tallied(piece: "Ensemble") -> "Ensemble":
        nonlocal events, provenance
        events, provenance = events + int(piece.events.sum()), piece.provenance
        return piece

    # A bar would garble rows that go to the same terminal.
    bar = not (path == "-" and sys.stdout.isatty())
    try:
        with watched(bar) as watcher, closing(stream(network, request, watcher)) as pieces:
            write_pieces(map(tallied, pieces), request.runs, path)
    except BrokenPipeError:
        if provenance:
            print(f"seed {provenance.seed}", file=sys.stderr)
        raise
    assert provenance
    print(provenance.closing_line(request.runs, events, time.perf_counter() - began), file=sys.stderr)


def _check_outputs(options: Namespace) -> None:
    from epidsl.results.files import check_output
    from epidsl.results.summary import check_level

    check_level(options.level)
    flags: dict[str, str] = {}
    for kind in ("out", "summary", "plot"):
        if (path := getattr(options, kind)) is not None:
            check_output(kind, path)
            if (other := flags.setdefault(os.path.realpath(path), kind)) != kind:
                raise UsageError(f"--{other} and --{kind} both write to '{path}'; give each its own file")
