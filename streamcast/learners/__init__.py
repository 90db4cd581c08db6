"""Networks with random weights, and the tools that select and tune them."""
