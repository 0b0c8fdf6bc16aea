"""Report R0, the equilibria and their stability."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from epidsl.cli.options import MODEL_HELP, add_fitted, add_settings, moment, network_of, warn
from epidsl.cli.streams import print_document
from epidsl.diagnostics.errors import UsageError

EXAMPLE = "epidsl stability sliar --scan beta=0..1e-5 --out sliar.html"

_RANGE = "NAME=LOW..HIGH"
_FOR_THE_REST = "For formulas and proofs, add --out report.html (or .tex, .md, .json), or --out - to print them."


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    add_settings(parser)
    add_fitted(parser)
    add("--out", metavar="FILE", help="write the whole report as .html, .md, .tex, .json or .txt; - prints it")
    add("--at", metavar="T", type=moment, help="freeze what depends on time at T (default: the start)")
    add("--budget", metavar="SECONDS", type=float, default=30, help="processor time for algebra (default: 30)")
    add("--erlang", metavar="K", type=int, help="approximate each stay by K stages with the same mean")
    add("--infections", metavar="LABEL,...", help="the arrows that count as new infections; all others are transitions")
    add("--scan", metavar=_RANGE, type=_range, action="append", help="follow the equilibria over a param's range")
    add(
        "--region",
        metavar=_RANGE,
        type=_range,
        nargs=2,
        help="map which are stable in the plane of two params or R0[i]",
    )


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    try:
        low, high = map(float, ends.replace("−", "-").split(".."))
    except ValueError:
        name = ""
    if not name.strip() or "..." in ends:
        raise ArgumentTypeError(f"{text!r} is not of the form {_RANGE}, such as beta=0..1")
    return name.strip(), (low, high)


def execute(options: Namespace) -> int:
    from epidsl.report.stability.report import check_output, make_report, summary_text

    if options.scan and len(options.scan) > 1:
        raise UsageError("--scan takes one param; for two, use --region")
    if options.out not in (None, "-"):
        check_output(options.out)
    network = network_of(options.model, options)
    warn(network)
    scan, region = (ranges and dict(ranges) for ranges in (options.scan, options.region))
    flags = options.budget, options.erlang, options.fitted_values, options.infections
    report = make_report(network, options.at, scan, region, *flags)
    if options.out is None:
        print_document(f"{summary_text(report)}\n{_FOR_THE_REST}\n")
    elif options.out == "-":
        print_document(str(report))
    else:
        report.save(options.out)
    return 0
