"""The way to the broker: its settings, one connection, and the link that keeps one up."""
