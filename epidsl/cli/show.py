"""Print what the compiler made of a model."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import PurePath
from typing import TYPE_CHECKING

from epidsl.cli.options import MODEL_HELP, add_settings, network_of, warn
from epidsl.cli.streams import print_document
from epidsl.diagnostics.errors import UsageError

if TYPE_CHECKING:
    from epidsl.model.network import Network

EXAMPLE = "epidsl show diagram sliar --out sliar.svg"

# The first of each is its default.
_FORMATS = {
    "ode": ("text", "latex", "python"),
    "jacobian": ("text", "latex", "python"),
    "diagram": ("svg", "dot", "latex"),
    "kernel": ("python", "text"),
    "ir": ("text",),
}
_ENDINGS = {".txt": "text", ".tex": "latex", ".py": "python", ".svg": "svg", ".dot": "dot", ".gv": "dot"}


def add_arguments(parser: ArgumentParser) -> None:
    what = "the equations, their Jacobian, the box-and-arrow figure, the source that numba compiles, or the IR"
    parser.add_argument("what", choices=list(_FORMATS), help=what)
    parser.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    add_settings(parser)
    forms = "text (the default), latex or python; a diagram is svg (the default), dot, or latex for TikZ"
    parser.add_argument("--format", choices=["text", "latex", "python", "svg", "dot"], help=forms)
    parser.add_argument("--out", metavar="FILE", default="-", help="write to a file, whose ending may pick the format")


def execute(options: Namespace) -> int:
    from epidsl.io.atomic import check_writable
    from epidsl.results.files import write_chunks

    form = _format(options)
    if options.out != "-":
        check_writable(options.out)
    network = network_of(options.model, options)
    warn(network)
    text = _text(network, options.what, form)
    # Python reads its source as UTF-8, whatever the stream's encoding.
    if options.out != "-" or form == "python":
        write_chunks([text], options.out)
    elif options.what == "diagram" and form != "latex":
        # Both forms take character references, which survive any encoding of the stream.
        sys.stdout.write(text.encode("ascii", "xmlcharrefreplace").decode())
    else:
        print_document(text)
    return 0


def _format(options: Namespace) -> str:
    forms, ending = _FORMATS[options.what], PurePath(options.out).suffix.lower()
    form = options.format or (_ENDINGS.get(ending, ending) if ending else forms[0])
    if form not in forms:
        raise UsageError(f"'show {options.what}' cannot write {form}; use --format with one of {', '.join(forms)}")
    return str(form)


def _text(network: "Network", what: str, form: str) -> str:
    if what == "kernel":
        from epidsl.methods import choice

        return choice.implementation(network.spec, "exact").kernel_source(network)
    if what == "ir":
        from epidsl.report.ir_listing import ir_listing

        return ir_listing(network)
    if what == "diagram":
        from epidsl.report.diagram.drawing import draw
        from epidsl.report.diagram.forms import as_dot, as_svg, as_tikz

        spec = network.spec
        if form == "dot":
            return as_dot(spec, network)
        return (
            as_svg(draw(spec, network), spec.title or spec.source.name)
            if form == "svg"
            else f"{as_tikz(draw(spec, network))}\n"
        )
    from epidsl.report.equations.listing import jacobian_listing, ode_listing

    return (ode_listing if what == "ode" else jacobian_listing)(network, form)
