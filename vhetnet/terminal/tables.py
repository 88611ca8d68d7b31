"""Printing rows as an aligned table. Cells are plain text and are never cut."""

from collections.abc import Sequence

from rich.cells import cell_len


def cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:,.1f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def table(headings: Sequence[str], rows: Sequence[Sequence[object]], left: Sequence[int] = (0,)) -> str:
    """A heading may have several lines. The columns in `left` are text; the others are aligned as numbers."""
    split = [heading.split("\n") for heading in headings]
    depth = max(map(len, split))
    top = list(zip(*([""] * (depth - len(lines)) + lines for lines in split), strict=True))
    body = [[cell(value) for value in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*top, *body, strict=True)]

    def line(cells: Sequence[str]) -> str:
        gaps = (" " * (width - cell_len(text)) for text, width in zip(cells, widths, strict=True))
        padded = (
            text + gap if n in left else gap + text for n, (text, gap) in enumerate(zip(cells, gaps, strict=True))
        )
        return "  ".join(padded).rstrip()

    return "\n".join(map(line, [*top, ["-" * width for width in widths], *body]))
