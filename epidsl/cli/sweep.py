"""Run a model over a grid or a sample of params."""

import os
import sys
import time
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from epidsl.cli.options import MODEL_HELP, add_request, add_settings, fitted_of, request_of, tell, watched, write_each
from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.errors import UsageError
from epidsl.syntax.spelling import split_setting

if TYPE_CHECKING:
    from epidsl.sweep.driver import Table

EXAMPLE = "epidsl sweep sir --vary beta=0.1..0.5:9 --runs 20 --metric 'peak=max(I)' --plot sweep.png"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    values = "a list 1,2,5, a grid 1..5:9, or a range 1..5 to sample; scenario=a,b compares scenarios; may be repeated"
    add("--vary", metavar="NAME=VALUES", action="append", default=[], help=values)
    add("--sample", metavar="N", type=int, help="take N points from the ranges in --vary, or else the params' own")
    add("--design", help="of the sample: sobol (the default) or lhs, a Latin hypercube")
    metrics = "max, min, last, mean or argmax of a column, as in 'peak=max(I)'; first(I > 10); or r0; may be repeated"
    add("--metric", metavar="NAME=METRIC", action="append", help=metrics)
    add("--baseline", metavar="NAME", help="add each metric's change from the same run under this scenario")
    add_settings(parser)
    add_request(parser, "how many runs at each point")
    add("--out", metavar="FILE", help="write one row a run: .csv, .parquet, or - for CSV on standard output")
    add("--plot", metavar="FILE", help="draw the metrics: .png, .svg or .pdf")
    parser.set_defaults(vars=None)


def execute(options: Namespace) -> int:
    from epidsl.model.front import read_spec
    from epidsl.opening import open_model
    from epidsl.results.wording import counted
    from epidsl.sweep.design import Subject
    from epidsl.sweep.driver import SweepRequest, sweep
    from epidsl.sweep.result import failure_text, sweep_text

    _check_outputs(options)
    question, found = (
        SweepRequest(_varied(options.vary), options.metric, options.sample, options.design, options.baseline),
        Collector(),
    )
    spec = read_spec(*open_model(options.model), found)
    found.raise_if_failed()
    subject = Subject(spec, options.scenario, tuple(options.set), fitted_of(options, spec))
    began = time.perf_counter()
    with watched() as watcher:
        table = sweep(subject, question, request_of(options), watcher)
    seconds, (points, runs, _) = time.perf_counter() - began, table.values.shape
    tell([*found.in_order(), *table.model_warnings, *table.run_warnings])
    tell([failure_text(table)] if table.faults else [])
    facts = [f"seed {table.provenance.seed}", counted(points, "point"), f"{counted(runs, 'run')} each"]
    account = ", ".join([*facts, counted(table.events, "event"), f"{seconds:.2f} s"])
    with suppress(BrokenPipeError):
        if options.out is None and options.plot is None:
            print(sweep_text(table), account, sep="\n")
        else:
            print(account, file=sys.stderr)
            # A file goes before standard output, whose reader may stop early.
            writes = ((_draw, options.plot), (_write, options.out))
            write_each(partial(write, table, path) for write, path in writes if path is not None)
    return 1 if table.faults else 0


def _varied(entries: list[str]) -> dict[str, str | None]:
    varied: dict[str, str | None] = {}
    for entry in entries:
        name, equals, values = (part.strip() for part in split_setting(entry))
        if name in varied:
            raise UsageError(f"{name} is varied twice; give all its values at once, as in {name}=1,2,5")
        varied[name] = values if equals else None
    return varied


def _check_outputs(options: Namespace) -> None:
    from epidsl.results.files import check_output

    out, plot = options.out, options.plot
    if out is not None and os.path.splitext(out)[1].lower() not in ("", ".csv", ".parquet"):
        raise UsageError(f"--out cannot write '{out}'; give a name that ends in .csv or .parquet, or -")
    if out is not None:
        check_output("out", out)
    if plot is not None:
        check_output("plot", plot)


def _draw(table: "Table", plot: str) -> None:
    from epidsl.io.atomic import whole_file
    from epidsl.sweep.plot import draw

    image = draw(table).render(os.path.splitext(plot)[1][1:].lower())
    with whole_file(plot) as file:
        file.write(image)


def _write(table: "Table", out: str) -> None:
    from epidsl.io.atomic import whole_file
    from epidsl.results.files import write_chunks
    from epidsl.sweep.result import Sweep, sweep_csv

    if out.lower().endswith(".parquet"):
        import pyarrow.parquet

        result = Sweep(table)
        with whole_file(out) as file:
            pyarrow.parquet.write_table(pyarrow.table({name: result[name] for name in result.columns}), file)
    else:
        write_chunks(sweep_csv(table), out)
