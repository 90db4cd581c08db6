"""A meter that shows production as negative."""

from streamcast.engine.diagnosis.interface import Watch

USUAL_STANDBY_SHARE = 0.01
MOST_STANDBY_SHARE = 0.05
"""Heated blades can draw this much."""
STANDBY_MARGIN = 1.5
SURE_AFTER_STEPS = 3


class WrongSign(Watch):
    """A farm that seems to draw more than it can is suspect until it is seen to produce."""

    saved = ("steps", "is_raised", "_standby", "_deepest", "_too_deep")

    def __init__(self) -> None:
        self._standby = USUAL_STANDBY_SHARE
        self._deepest = 0.0
        self._too_deep = 0

    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        most_drawn = STANDBY_MARGIN * self._standby
        if share > most_drawn:
            if self._standby < self._deepest <= MOST_STANDBY_SHARE:
                self._standby = self._deepest
            self.steps, self.is_raised, self._deepest, self._too_deep = 0, False, 0.0, 0
            return
        is_too_deep = -share > most_drawn
        self._deepest = max(self._deepest, -share)
        self._too_deep += is_too_deep
        self.is_raised = is_too_deep or self._too_deep >= SURE_AFTER_STEPS
        self.steps = self.steps + 1 if self.is_raised else 0

    def explain(self, capacity_kw: float) -> str:
        return (
            "The power is further below zero than a farm on standby draws, so the meter probably "
            "counts production as negative. Set `flip_sign = true` on the power input, or remove "
            "it if it is set."
        )
