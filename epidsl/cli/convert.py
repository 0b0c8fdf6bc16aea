"""Convert a model from .epi to SBML or back, by the file endings."""

import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from epidsl.cli.options import add_settings, network_of, warn
from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.errors import UsageError

if TYPE_CHECKING:
    from epidsl.model.network import Network

EXAMPLE = "epidsl convert sir sir.xml"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="IN", help="a .epi file, an SBML file, or the name of a bundled model")
    parser.add_argument("out", metavar="OUT", help="a file that ends in .epi, or for SBML in .xml or .sbml")
    add_settings(parser)
    parser.add_argument("--erlang", metavar="K", type=int, help="approximate each stay by K stages with the same mean")


def execute(options: Namespace) -> int:
    from epidsl.io.atomic import check_writable, whole_file
    from epidsl.opening import SBML_ENDINGS

    is_sbml = options.out.lower().endswith(SBML_ENDINGS)
    if not is_sbml and not options.out.lower().endswith(".epi"):
        raise UsageError(f"the ending of '{options.out}' names no format; use .epi, or for SBML .xml or .sbml")
    check_writable(options.out)
    network = network_of(options.model, options)
    text = _as_sbml(network, options) if is_sbml else _as_epi(network, options)
    with whole_file(options.out) as file:
        file.write(text.encode())
    return 0


def _as_sbml(network: "Network", options: Namespace) -> str:
    from epidsl.model.files import Converted
    from epidsl.sbml.erlang import with_stages
    from epidsl.sbml.writing import to_sbml

    if isinstance(network.spec.source, Converted):
        raise UsageError(f"{options.model} is SBML already; give an OUT that ends in .epi")
    warn(network)
    staged = network if options.erlang is None else with_stages(network, options.erlang)
    written = to_sbml(staged, Collector(staged.warnings[len(network.warnings) :]))
    for warning in written.warnings:
        print(warning, end="\n\n", file=sys.stderr)
    return written.text


def _as_epi(network: "Network", options: Namespace) -> str:
    from epidsl.model.files import Converted
    from epidsl.sbml.page import with_settings

    if not isinstance(network.spec.source, Converted):
        raise UsageError(f"{options.model} is not SBML, so there is nothing to convert; give an OUT that ends in .xml")
    if options.erlang is not None:
        raise UsageError("--erlang is for the way out to SBML, which has no stays")
    warn(network)
    return with_settings(network)
