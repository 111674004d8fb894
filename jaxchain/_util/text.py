"""Tables as text."""

from collections.abc import Sequence


def aligned(columns: Sequence[tuple[str, Sequence[str]]]) -> str:
    """A table of columns, each a title and its cells. Empty columns are left out."""
    padded = [
        [text.ljust(max(map(len, [title, *cells]))) for text in (title, *cells)]
        for title, cells in columns
        if any(cells)
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))
