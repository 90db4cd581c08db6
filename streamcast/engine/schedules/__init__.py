"""From forecasts to what is filed: the bids, the book that fixes them, and their money."""
