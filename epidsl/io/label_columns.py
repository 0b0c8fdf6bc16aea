"""Finds the columns of labels in a table with a header, wherever they stand."""

from collections.abc import Collection, Sequence

from epidsl.diagnostics.errors import FileError
from epidsl.io.cells import Row, Rows, shortlist, squeeze
from epidsl.io.layouts import LabelAxis
from epidsl.io.times.headings import ColumnHeading


def label_columns(
    header: Row, body: Rows, axes: Sequence[LabelAxis], taken: Collection[int], file: str
) -> dict[str, int]:
    """The column of each index that has one: that which is headed with its name, or else that with its labels."""
    texts = {column: {row[column].text for row in body} for column in range(len(header)) if column not in taken}
    found: dict[str, int] = {}

    def matched(axis: LabelAxis, column: int) -> int:
        return len({position for text in texts[column] for position in axis.matches(text)})

    for axis in axes:
        named = [column for column in texts if squeeze(header[column].text) == squeeze(axis.name)]
        named = [column for column in named if header[column].text == axis.name] or named
        if len(named) == 1 and named[0] not in found.values() and matched(axis, named[0]):
            found[axis.name] = named[0]
    for axis in (axis for axis in axes if axis.name not in found):
        is_numbered = all(member.lstrip("-").isdigit() for member in axis.members)
        scores = {column: matched(axis, column) for column in texts if column not in found.values()}
        if is_numbered:
            # Counts and times are whole numbers too, so only a column with all the members is believed.
            scores = {
                column: score
                for column, score in scores.items()
                if score == len(axis)
                and header[column].text
                and not ColumnHeading.of(header[column].text).is_about_time
            }
        best = [column for column, score in scores.items() if score == max(scores.values()) > 0]
        others = [other for other in axes if other.name not in found and set(other.members) == set(axis.members)]
        # Indices over the same labels take their columns from left to right, as in a table without a header.
        if len({tuple(row[column].text for row in body) for column in best}) > len(others):
            headings = shortlist([header[column].text for column in best])
            cause = f"{file}: the labels of the index {axis.name} could be in any of the columns {headings}"
            raise FileError(cause, f"head the right one '{axis.name}'")
        if best:
            found[axis.name] = best[0]
    return found
