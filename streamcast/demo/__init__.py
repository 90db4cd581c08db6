"""The demo: an embedded broker, and the replay of a history to a broker."""
