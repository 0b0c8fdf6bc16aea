"""The `epidsl` command as a process of its own. It imports little before it is ready for Ctrl-C."""

import gc

from epidsl.cli import interrupts, streams


def script() -> int:
    # Looking for garbage among the libraries' objects is a third of a short run.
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
