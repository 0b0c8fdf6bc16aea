"""Explain an error or a warning, with a wrong and a right example."""

from argparse import ArgumentParser, Namespace

from epidsl.diagnostics.errors import UsageError

EXAMPLE = "epidsl explain E0401"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("code", metavar="CODE", nargs="?", help="such as E0204; without one, all codes are listed")
    parser.add_argument("--markdown", action="store_true", help="print the manual's page of all codes")


def execute(options: Namespace) -> int:
    from epidsl.diagnostics.catalogue import entries, manual_page

    known = entries()
    if options.markdown:
        print(manual_page(), end="")
    elif options.code is None:
        print("\n".join(f"{code}  {entry.title}" for code, entry in known.items()))
    elif options.code.upper() in known:
        print(known[options.code.upper()])
    else:
        raise UsageError(f"there is no code '{options.code}'; 'epidsl explain' lists them")
    return 0
