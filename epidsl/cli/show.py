"""Print what the compiler made of a model."""

from argparse import ArgumentParser, Namespace

from epidsl.cli.options import MODEL_HELP, add_settings, network_of, warn

EXAMPLE = "epidsl show kernel sir"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("what", choices=["kernel"], help="kernel: the source that numba compiles")
    parser.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    add_settings(parser)
    parser.add_argument("--format", choices=["text", "python"], help="a kernel is Python either way")


def execute(options: Namespace) -> int:
    from epidsl.simulate import methods

    network = network_of(options.model, options)
    warn(network)
    print(methods.implementation(network.spec, "exact").kernel_source(network), end="")
    return 0
