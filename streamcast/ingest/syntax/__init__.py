"""The small parts that settings and messages are written in: topics, text, stamps and units."""
