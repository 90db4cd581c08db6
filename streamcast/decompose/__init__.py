"""Ways to split a signal into components that sum to it."""
