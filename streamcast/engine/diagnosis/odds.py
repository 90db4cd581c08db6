"""Weighs a feed as it is sent against the same feed divided by a factor.

Evidence is the log of how much likelier a reading is if the factor is true. Three things tell:
how far the power moves in a step, how long it stays at such a level, and the measured wind.
"""

from math import isnan, log, log1p, nan

from streamcast.engine.diagnosis.anemometer import Anemometer
from streamcast.engine.diagnosis.interface import UNMISTAKABLE_SHARE, drive
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR, MINUTE

# One step is much like the last. Each kind of evidence counts in full once in this time.
MOTION_SECONDS = 30 * MINUTE
WIND_SECONDS = 90 * MINUTE
LEVEL_DRIVE = 0.15
"""The level counts in full once in the time that the drive takes to wander this far."""
FAR_FACTOR_TRUST = 2.0
"""A steady wind can move like a tenth of the power, but never like a hundredth."""
UNKNOWN_SITE_TRUST = 0.5
"""A region moves a tenth as much as a small farm, so a new site's motion says less."""

TYPICAL_MOVE = 0.025
"""Of a small farm's drive in ten minutes. It grows with the step to the power below."""
MOVE_EXPONENT = 0.4
LOW_SHARE = UNMISTAKABLE_SHARE / 10
LOW_ROUGHNESS = 2.0
"""Near standstill, turbines start and stop, and the drive moves this many times as far."""
NOISE_MOVE = 0.3
"""Of the drive itself: how a meter's noise moves at a standstill, however small it is."""
LEAST_MOVE = 1e-6
STEEP_BELOW_SHARE = 0.85
"""Above this, the power curve flattens and hides how the wind moves."""
LONGEST_LESSON_MOVES = 3
STUDENT_FREEDOM = 4


class Odds(Stateful):
    saved = ("_usual_move", "_lessons", "_share")

    def __init__(self, step_seconds: int, anemometer: Anemometer) -> None:
        self._anemometer = anemometer
        self._motion_weight = step_seconds / (step_seconds + MOTION_SECONDS)
        self._wind_weight = step_seconds / WIND_SECONDS
        self._least_lessons = max(12, 4 * HOUR // step_seconds)
        self._most_lessons = 14 * DAY // step_seconds
        self._usual_move = TYPICAL_MOVE * (step_seconds / (10 * MINUTE)) ** MOVE_EXPONENT
        self._most_level_weight = step_seconds / (6 * HOUR)
        self._lessons = 0
        self._share = nan

    def learn(self, share: float) -> None:
        before, self._share = self._share, share
        if UNMISTAKABLE_SHARE < before < STEEP_BELOW_SHARE and share != before:
            self._lessons = min(self._lessons + 1, self._most_lessons)
            move = min(abs(drive(share) - drive(before)), LONGEST_LESSON_MOVES * self._usual_move)
            self._usual_move += (move - self._usual_move) / (self._lessons + 1)

    def surprise(self, before: float, after: float) -> float:
        """Minus the log of the density of such a step of the drive."""
        usual = self._usual_move
        if before < LOW_SHARE:
            usual = min(LOW_ROUGHNESS * usual, NOISE_MOVE * drive(max(before, after)))
        usual = max(usual, LEAST_MOVE)
        return _surprise((drive(after) - drive(before)) / usual) + log(usual)

    def of_change(self, factor: float, before: float, share: float) -> float:
        """That the factor came in between these two readings."""
        as_sent, as_true = self.surprise(before, share), self.surprise(before, share / factor)
        return as_sent - as_true + _stretch(factor)

    def of_lasting(self, factor: float, before: float, share: float, wind_ms: float) -> float:
        """That both readings bear the factor. A standstill is the same under any factor."""
        if share <= 0:
            return 0.0
        true = share / factor
        # A farm spends about three times as long in each higher decade of output.
        level_weight = min((self._usual_move / LEVEL_DRIVE) ** 2, self._most_level_weight)
        evidence = -log(factor) / 2 * level_weight
        if before > 0:
            motion = self.surprise(before, share) - self.surprise(before / factor, true)
            evidence += (motion + _stretch(factor)) * self._motion_weight * self._trust(factor)
        if not isnan(wind_ms):
            off = self._anemometer.scatters_off
            wind = _surprise(off(share, wind_ms)) - _surprise(off(true, wind_ms))
            evidence += wind * self._wind_weight
        return evidence

    def _trust(self, factor: float) -> float:
        if not 0.1 <= factor <= 10:
            return FAR_FACTOR_TRUST
        return 1 if self._lessons >= self._least_lessons else UNKNOWN_SITE_TRUST


def _surprise(scatters: float) -> float:
    """Minus the log of Student's density, whose long tails forgive a gust or a trip."""
    return (STUDENT_FREEDOM + 1) / 2 * log1p(scatters * scatters / STUDENT_FREEDOM)


def _stretch(factor: float) -> float:
    """The log of how much the drive's scale grows when the factor is divided out."""
    return -log(factor) / 3
