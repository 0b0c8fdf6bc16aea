"""List the bundled models, or print one to start from."""

import re
from argparse import ArgumentParser, Namespace

from epidsl import _bundled
from epidsl.diagnostics.collector import suggest
from epidsl.diagnostics.errors import Error

EXAMPLE = "epidsl models seir > mine.epi"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="the model to print")


def execute(options: Namespace) -> int:
    texts = {name: path.read_text(encoding="utf-8") for name, path in _bundled.models().items()}
    if options.name is None:
        for name, text in texts.items():
            title = re.search(r'^model "(.*)"', text, re.MULTILINE)
            print(f"{name:<{max(map(len, texts))}}  {title[1] if title else ''}")
    elif (name := options.name.removesuffix(".epi")) in texts:
        print(texts[name], end="")
    else:
        fix = suggest(name, texts, "'epidsl models' lists them")
        raise Error(f"there is no bundled model '{options.name}'; {fix}")
    return 0
