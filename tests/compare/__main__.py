"""Shows what a change does to the results, by recording them before and after on one machine.

    python -m tests.compare record old.json.gz --checkout ../old
    python -m tests.compare record new.json.gz
    python -m tests.compare diff old.json.gz new.json.gz

Cases have names such as `exact/run/sir` and `ode/stay/Poisson(3)`; `--only` takes a regular expression for them.
"""

import argparse
import gzip
import json
import os
import re
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import chdir
from pathlib import Path

# This import comes before another checkout joins the path, so that the random models are always this one's.
import tests.support.random_models  # noqa: F401
from tests.compare.differences import compare


def record(options: argparse.Namespace) -> int:
    checkout = options.checkout.resolve()
    sys.path.insert(0, str(checkout))
    # The algebra of a report is done by a child process, which must find the same code.
    os.environ["PYTHONPATH"] = str(checkout)
    import epidsl
    from tests.compare.cases import all_cases

    if not Path(epidsl.__file__).is_relative_to(checkout):
        sys.exit(f"{checkout} is not a checkout of epidsl")
    recording, seconds = {}, Counter()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name, case in all_cases():
            if re.search(options.only, name):
                start = time.process_time()
                recording[name] = _outcome(case, epidsl.Error)
                seconds[name] = time.process_time() - start
    options.file.write_bytes(gzip.compress(json.dumps(recording, default=lambda array: array.tolist()).encode(), 1))
    for name, outcome in recording.items():
        if "crash" in outcome:
            print(f"{name}: {outcome['crash']}")
    slowest = ", ".join(f"{name} {spent:.1f} s" for name, spent in seconds.most_common(5))
    print(f"{len(recording)} cases in {seconds.total():.0f} s of processor time; the slowest: {slowest}")
    return int(not recording or any("crash" in outcome for outcome in recording.values()))


def _outcome(case, expected: type[Exception]) -> dict:
    """A refusal is a result too. Only the codes of messages are kept, since their words are free to change."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            outcome = {"result": case()}
        except expected as error:
            outcome = {"refusal": [diagnostic.code for diagnostic in getattr(error, "diagnostics", ())]}
        except Exception as error:
            outcome = {"crash": repr(error)}
    codes = {code for warning in caught for code in re.findall(r"\bW\d{4}\b", str(warning.message))}
    return outcome | {"warnings": " ".join(sorted(codes))}


def diff(options: argparse.Namespace) -> int:
    old, new = (json.loads(gzip.decompress(path.read_bytes())) for path in (options.old, options.new))
    shared = [name for name in old if name in new and re.search(options.only, name)]
    verdicts: Counter[str] = Counter()
    for name in shared:
        found = compare(old[name], new[name])
        allowed = 0.0 if name.startswith("exact/") else options.tolerance
        verdict = "DIFFERENT" if found.size > allowed else "close" if found.size else "identical"
        verdicts[verdict] += 1
        if found.size:
            print(f"{verdict:9} {found.size:8.1e}  {name}  {found.where}: {found.what}")
    alone = sum(bool(re.search(options.only, name)) for name in old.keys() ^ new.keys())
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()) or "no cases to compare", end="")
    print(f"; {alone} in one recording only" if alone else "")
    return int(not shared or "DIFFERENT" in verdicts)


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m tests.compare", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    recorder = commands.add_parser("record", help="run the cases, and write their results")
    recorder.add_argument("file", type=Path)
    recorder.add_argument("--checkout", type=Path, default=Path(__file__).parents[2], help="default: this one")
    differ = commands.add_parser("diff", help="print the largest difference in each case that has one")
    differ.add_argument("old", type=Path)
    differ.add_argument("new", type=Path)
    differ.add_argument("--tolerance", type=float, default=1e-9, help="relative; cases of exact are allowed none")
    for command, execute in ((recorder, record), (differ, diff)):
        command.add_argument("--only", default="", metavar="PATTERN", help="keep the cases whose names match")
        command.set_defaults(execute=execute)
    options = parser.parse_args()
    return options.execute(options)


if __name__ == "__main__":
    sys.exit(main())
