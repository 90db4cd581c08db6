"""Sizes past which a file is refused. Each is far above a large farm's export of several years."""

MAX_BYTES = 512 * 2**20
"""Of one file after decompression, or of all in a zip together."""
MAX_ROWS = 10_000_000
MAX_LINE_CHARACTERS = 2**17
MAX_COLUMNS = 4096
MAX_CELLS = 40_000_000
"""Rows times the columns that are read."""
MAX_INTERVALS = 5_000_000
MAX_VALUES = 20_000_000
"""Intervals times turbines."""
MAX_MEMBERS = 10_000
"""Files in a zip, those of any zips within it included."""
MAX_ZIP_DEPTH = 2
