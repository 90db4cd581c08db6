"""From forecasts to what is filed: each block's value, and the book that fixes and scores it."""
