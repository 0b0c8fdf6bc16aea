"""Takes one particle after another through any kernel that reads the general tables."""

from epidsl.runtime.batch import Status
from epidsl.runtime.block import Block, Counts, Flags, Indices
from epidsl.runtime.function_pointers import call_entry
from epidsl.runtime.jit import template


class Copies(Block):
    """The kernel works on the words of `live`. A particle is a row as long, in `before` and then in `after`."""

    # The addresses of the kernel's `advance`, and of its two blocks.
    function: int
    tables: int
    run: int

    live: Counts
    before: Counts
    after: Counts
    # A particle's state is the words that `numbers` lists, and all from `first_array` on.
    numbers: Indices
    first_array: int
    status_word: int

    # These have an entry or a row for each particle of the chunk. The rows of `settings` go to the words `targets`, and
    # those of `initial_values` to the entries `initial_targets` of the tables' `initial`.
    parents: Counts
    alive: Flags
    settings: Counts
    targets: Indices
    initial: Counts
    initial_values: Counts
    initial_targets: Indices

    # The particle under way, and the one before which to stop. If `resumed`, Python has finished the one in `live`.
    index: int
    last: int
    resumed: int


@template
def advance(copies: Copies) -> None:
    """Returns early with a particle that needs Python."""
    live, width = copies.live, len(copies.live)
    while copies.index < copies.last:
        index = copies.index
        if not copies.resumed:
            row = copies.before[copies.parents[index] * width :]
            for k in range(len(copies.numbers)):
                live[copies.numbers[k]] = row[copies.numbers[k]]
            target, source = live[copies.first_array :], row[copies.first_array :]
            for k in range(len(target)):
                target[k] = source[k]
            for k in range(len(copies.targets)):
                live[copies.targets[k]] = copies.settings[index * len(copies.targets) + k]
            for k in range(len(copies.initial_targets)):
                copies.initial[copies.initial_targets[k]] = copies.initial_values[
                    index * len(copies.initial_targets) + k
                ]
            if copies.alive[index]:
                call_entry(copies.function, copies.tables, copies.run)
                if live[copies.status_word] != Status.FINISHED.value:
                    return
        row = copies.after[index * width :]
        for k in range(width):
            row[k] = live[k]
        copies.index, copies.resumed = index + 1, 0
