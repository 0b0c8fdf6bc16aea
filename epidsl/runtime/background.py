"""Keeps the main thread free to take Ctrl-C, which compiled code and LLVM would hold up or swallow."""

import threading
from collections.abc import Callable, Iterable

SECONDS_BETWEEN_LOOKS = 0.1


def in_background(work: Callable[[], None]) -> None:
    faults: list[BaseException] = []

    def attempt() -> None:
        try:
            work()
        except BaseException as fault:
            faults.append(fault)

    on_threads([attempt], lambda: None)
    if faults:
        raise faults[0]


def on_threads(works: Iterable[Callable[[], None]], meanwhile: Callable[[], None]) -> None:
    threads = [threading.Thread(target=work, daemon=True) for work in works]
    for thread in threads:
        thread.start()
    for thread in threads:
        while thread.is_alive():
            thread.join(SECONDS_BETWEEN_LOOKS)
            meanwhile()
