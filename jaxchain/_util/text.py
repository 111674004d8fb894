"""Tables as text."""

from collections.abc import Sequence


def aligned(columns: Sequence[tuple[str, Sequence[str]]]) -> str:
    """Each column is a title and its cells. Those with nothing in them are left out."""
    padded = [
        [text.ljust(max(map(len, [title, *cells]))) for text in (title, *cells)]
        for title, cells in columns
        if any(cells)
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))
