"""Plain-text tables for printed results."""

from collections.abc import Sequence

MOST_ROWS = 60


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]], align: str) -> str:
    """Lay out text in columns under a ruled header. `align` has `<` or `>` for each column."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        ).rstrip()
        for row in (header, *rows)
    ]
    return "\n".join([lines[0], "-" * max(map(len, lines)), *lines[1:]])


def abridged_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], align: str, hint: str = ""
) -> str:
    """`format_table` of the first rows, and then a line that counts any others."""
    table, others = format_table(header, rows[:MOST_ROWS], align), len(rows) - MOST_ROWS
    return f"{table}\n... and {others} more{hint}" if others > 0 else table
