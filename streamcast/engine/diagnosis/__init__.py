"""Tells a feed that has changed its meaning from a calm, an outage or a farm at full power."""

from streamcast.engine.diagnosis.verdict import Diagnosis, Verdict

__all__ = ["Diagnosis", "Verdict"]
