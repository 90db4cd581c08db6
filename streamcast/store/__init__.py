"""The state directory: one SQLite database that keeps three things apart.

history  what happened                         journal, history, importing, capacities
model    a cache of what was learned from it   checkpoints
record   what was published, and its scores    record, points, scores, schedules
"""
