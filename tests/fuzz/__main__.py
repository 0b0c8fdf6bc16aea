"""Fuzzes a reader with atheris, and keeps one input for each kind of fault in FOLDER/faults."""

import argparse
import os
import signal
import sys
import time
import traceback
from pathlib import Path
from random import Random

import atheris

_SECONDS_FOR_AN_INPUT = 10

parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
parser.add_argument("target", choices=("model", "table", "sbml"))
parser.add_argument("folder", type=Path, help="for the corpus and the faults; a later run goes on from it")
parser.add_argument("--seconds", type=float, default=600, help="of CPU time")
options = parser.parse_args()

with atheris.instrument_imports(include=["epidsl"]):
    import epidsl._api
    from tests.fuzz.targets import TARGETS

    if options.target == "sbml":
        import epidsl.sbml.reading
    if options.target == "table":
        import epidsl.io.workbooks


class Hang(BaseException):
    pass


def _hang(*_):
    raise Hang


def _one(data):
    global executions
    if time.process_time() > deadline:
        faults = len(os.listdir("faults"))
        print(f"{executions:,} executions, {faults} kinds of fault", flush=True)
        os._exit(bool(faults))
    executions += 1
    signal.setitimer(signal.ITIMER_PROF, _SECONDS_FOR_AN_INPUT)
    try:
        target.read(data)
    except epidsl.Error as error:
        str(error)
    except (Exception, Hang) as fault:
        own = [it for it in traceback.extract_tb(fault.__traceback__) if "epidsl" in Path(it.filename).parts]
        place = f"{Path(own[-1].filename).stem}-{own[-1].lineno}" if own else "target"
        Path("faults", f"{type(fault).__name__}-{place}").write_bytes(data)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _mutate(data, most_bytes, seed):
    random = Random(seed)
    if random.random() < 0.2:
        return atheris.Mutate(data, most_bytes)
    return target.mutate(data, random, seeds, target.words)[:most_bytes]


target = TARGETS[options.target]
seeds = target.seeds()
for part in ("corpus", "faults"):
    (options.folder / part).mkdir(parents=True, exist_ok=True)
os.chdir(options.folder)
for number, seed in enumerate(seeds):
    Path("corpus", f"seed-{number}").write_bytes(seed)
escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in target.words)
Path("words").write_text("".join(f'"{word}"\n' for word in escaped))
signal.signal(signal.SIGPROF, _hang)
executions, deadline = 0, time.process_time() + options.seconds
flags = ["-dict=words", "-max_len=16384", "-len_control=0", "-mutate_depth=3", "-artifact_prefix=faults/"]
atheris.Setup([sys.argv[0], "corpus", *flags, "-report_slow_units=1000"], _one, custom_mutator=_mutate)
atheris.Fuzz()
