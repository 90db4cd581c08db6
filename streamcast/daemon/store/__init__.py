"""The state directory: one SQLite database that holds all that a restart needs."""
