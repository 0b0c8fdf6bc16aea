"""The `epidsl` command as a process of its own. It imports little before it is ready for Ctrl-C."""

import gc

from epidsl.cli import interrupts, streams


def script() -> int:
    # With the default threshold, garbage collection takes a third of the time of a short run.
    gc.set_threshold(200_000)
    streams.make_forgiving()
    try:
        interrupts.guard()
        from epidsl.cli.commands import main

        return main()
    finally:
        interrupts.stop_unwinding()
        streams.drop_unwritten()
        gc.freeze()
