"""Convert a model from .epi to SBML or back, by the file endings."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from epidsl.cli.options import add_settings, network_of, tell, warn
from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.errors import UsageError

if TYPE_CHECKING:
    from epidsl.model.network import Network

EXAMPLE = "epidsl convert sir sir.xml"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="IN", help="a .epi file, an SBML file, or the name of a bundled model")
    parser.add_argument(
        "out", metavar="OUT", help="a file that ends in .epi, or for SBML in .xml or .sbml; - prints it"
    )
    add_settings(parser)
    parser.add_argument("--erlang", metavar="K", type=int, help="approximate each stay by K stages with the same mean")


def execute(options: Namespace) -> int:
    from epidsl.io.atomic import check_writable
    from epidsl.model.files import Converted
    from epidsl.opening import SBML_ENDINGS
    from epidsl.results.files import write_chunks
    from epidsl.sbml.reading import with_settings

    out = options.out
    if out != "-":
        if not out.lower().endswith((".epi", *SBML_ENDINGS)):
            raise UsageError(f"the ending of '{out}' names no format; use .epi, or for SBML .xml or .sbml")
        check_writable(out)
    network = network_of(options.model, options)
    is_sbml = isinstance(network.spec.source, Converted)
    if out != "-" and is_sbml != out.lower().endswith(".epi"):
        other = ".epi" if is_sbml else ".xml"
        raise UsageError(f"{options.model} has the format of '{out}' already; give an OUT that ends in {other}")
    if is_sbml and options.erlang is not None:
        raise UsageError("--erlang is for the way out to SBML, which has no stays")
    warn(network)
    text = with_settings(network) if is_sbml else _as_sbml(network, options.erlang)
    write_chunks([text], out)
    return 0


def _as_sbml(network: "Network", stages: int | None) -> str:
    from epidsl.sbml.writing import to_sbml
    from epidsl.symbolic.erlang import with_stages

    staged = network if stages is None else with_stages(network, stages)
    written = to_sbml(staged, Collector(staged.warnings[len(network.warnings) :]))
    tell(written.warnings)
    return written.text
