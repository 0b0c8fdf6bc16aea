"""Takes stock of the public interface, as lines of text. `inventory.json` has those that are promised.

`python -m tests.promises.inventory` adds today's lines to that file, and the results of any new frozen model to
`stored/results.json`. It never removes or changes an entry, and nor may anybody else.
"""

import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir
from pathlib import Path

import epidsl
from tests.promises.calls import COMMANDS, HERE, MODELS, STORED, public_objects

INVENTORY, RESULTS = HERE / "inventory.json", STORED / "results.json"
# Runs the command with these arguments, and gives its exit status and what it printed.
Command = Callable[..., tuple[int, str]]

_OPERATORS = ("__getitem__", "__contains__", "__len__", "_repr_html_")
_BUILT_IN = (float, dict, Exception, ValueError, KeyError)


def python_lines(objects: dict[str, object]) -> Iterator[str]:
    for name in epidsl.__all__:
        yield f"epidsl.{name}"
        if inspect.isfunction(function := getattr(epidsl, name)):
            yield from _argument_lines(name, function)
    classes = [*_BUILT_IN, *filter(inspect.isclass, (getattr(epidsl, name) for name in epidsl.__all__))]
    for label, value in objects.items():
        yield from (f"{label} is a {kind.__name__}" for kind in classes if isinstance(value, kind))
        if not type(value).__module__.startswith("epidsl"):
            continue
        inherited = {name for kind in _BUILT_IN if isinstance(value, kind) for name in dir(kind)}
        for name in sorted(set(dir(value)) - inherited):
            if not name.startswith("_") or name in _OPERATORS:
                yield f"{label}.{name}"
                if inspect.ismethod(member := getattr(value, name)) and name not in _OPERATORS:
                    yield from _argument_lines(f"{label}.{name}", member)
        if hasattr(value, "to_dict"):
            yield from _key_lines(f"{label}.to_dict()", value.to_dict())


def _argument_lines(name: str, function: Callable) -> Iterator[str]:
    parameters = inspect.signature(function).parameters.values()
    for position, parameter in enumerate(parameters):
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{name} takes {parameter.name}="
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name} takes {parameter.name} at position {position}"
        if parameter.default is not parameter.empty:
            yield f"{name} has the default {parameter.name}={parameter.default!r}"
    # A further argument without a default would break every call.
    required = sum(parameter.default is parameter.empty for parameter in parameters)
    yield from (f"{name} needs at most {count} arguments" for count in range(required, 2))


def _key_lines(path: str, value: object) -> Iterator[str]:
    """A key keeps its kind of value. One that is null here, as a formula may be, promises only to exist."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from _key_lines(f"{path}.{key}", item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _key_lines(f"{path}[]", item)
    elif value is not None:
        yield f"{path} is {'text' if isinstance(value, str) else 'a flag' if isinstance(value, bool) else 'a number'}"


def flag_lines(command: Command) -> Iterator[str]:
    for name in re.findall(r"^    (\w+)", command("--help")[1], re.MULTILINE):
        for flag in re.findall(r"^  (--[\w-]+)", command(name, "--help")[1], re.MULTILINE):
            yield f"{name} {flag}"


def output_lines(command: Command, line: str) -> Iterator[str]:
    """The exit status, the files written, and their keys or columns. The working directory must be empty."""
    for path in (*MODELS.iterdir(), *(STORED / name for name in ("outbreak.csv", "dated.csv", "sir.xml"))):
        shutil.copy(path, ".")
    before = set(Path().iterdir())
    status, printed = command(*line.split())
    yield f"exits with {status}"
    outputs = {path.name: path.read_text(errors="replace") for path in set(Path().iterdir()) - before}
    if printed:
        yield "prints"
        outputs["-"] = printed if line.endswith("--json") or "--out -" in line else ""
    for name, text in outputs.items():
        if text:
            yield f"writes {name}"
        if name.endswith(".json") or (name == "-" and text.startswith(("{", "["))):
            yield from _key_lines(name, json.loads(text))
        elif name.endswith(".csv") or (name == "-" and text):
            header = text.splitlines()[0].split(",")
            yield from (f"{name} has {column} as column {position}" for position, column in enumerate(header))


def results_of(path: Path) -> dict[str, dict[str, list[float]]]:
    """Every column at two early times, by `ode` and, where the model allows, in one run of `exact`."""
    model, found = epidsl.load(path), {}
    for method in ("ode", "exact"):
        try:
            result = model.run(method, times=[5, 40 if "covid" in path.name else 10], seed=1)
        except epidsl.RunError as error:
            if error.diagnostics[0].code != "E0801":
                raise
        else:
            found[method] = {column: result[column][0].tolist() for column in result.columns}
    return found


def _in_a_process(*arguments: str) -> tuple[int, str]:
    done = subprocess.run([sys.executable, "-m", "epidsl", *arguments], capture_output=True, text=True)
    return done.returncode, done.stdout


def _grow() -> None:
    today = {"python": list(python_lines(public_objects())), "flags": list(flag_lines(_in_a_process))}
    for line in COMMANDS:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            today[line] = list(output_lines(_in_a_process, line))
    promised, results = (json.loads(path.read_text()) for path in (INVENTORY, RESULTS))
    promised |= {part: sorted({*promised.get(part, ()), *lines}) for part, lines in today.items()}
    INVENTORY.write_text(json.dumps(promised, indent=1) + "\n")
    results |= {path.name: results_of(path) for path in sorted(MODELS.glob("*.epi")) if path.name not in results}
    rows = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in results.items())
    RESULTS.write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    _grow()
