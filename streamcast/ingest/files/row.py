"""What every format is turned into."""

Row = tuple[int, list[str]]
"""A line number and its cells."""
