"""A feed in another unit, or with another scale.

Evidence is the log of how much likelier a reading is if the factor is true. Three things tell:
how far the power moves in a step, how long it stays at such a level, and the measured wind.

Evidence for a factor is summed from when it was last zero, as in Page's CUSUM. The suspicion is
raised at `SURE_EVIDENCE` and falls only at zero, so it does not flicker.
"""

from math import inf, isnan, log, log1p, nan

from streamcast.engine.diagnosis.anemometer import Anemometer
from streamcast.engine.diagnosis.interface import HIGHEST_SHARE, UNMISTAKABLE_SHARE, Watch, drive
from streamcast.engine.diagnosis.witnesses import Witnesses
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
SMOOTH_MOVE = 0.7
"""A feed that moves by less than this share of that is rather a region's."""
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

    def __init__(self, step_seconds: int, anemometer: Anemometer, witnesses: Witnesses) -> None:
        self._anemometer, self._witnesses = anemometer, witnesses
        self._motion_weight = step_seconds / (step_seconds + MOTION_SECONDS)
        self._wind_weight = step_seconds / WIND_SECONDS
        self._least_lessons = max(12, 4 * HOUR // step_seconds)
        self._most_lessons = 14 * DAY // step_seconds
        self._typical_move = TYPICAL_MOVE * (step_seconds / (10 * MINUTE)) ** MOVE_EXPONENT
        self._usual_move = self._typical_move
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
        return evidence + self._witnesses.alibi(share, factor)

    def _trust(self, factor: float) -> float:
        # The smoother a feed is, the more each of its steps repeats the one before.
        trust = min(self._usual_move / (SMOOTH_MOVE * self._typical_move), 1)
        if not 0.1 <= factor <= 10:
            return trust * FAR_FACTOR_TRUST
        return trust * (1 if self._lessons >= self._least_lessons else UNKNOWN_SITE_TRUST)


def _surprise(scatters: float) -> float:
    """Minus the log of Student's density, whose long tails forgive a gust or a trip."""
    return (STUDENT_FREEDOM + 1) / 2 * log1p(scatters * scatters / STUDENT_FREEDOM)


def _stretch(factor: float) -> float:
    """The log of how much the drive's scale grows when the factor is divided out."""
    return -log(factor) / 3


SURE_EVIDENCE = 12.0
MOST_EVIDENCE = 20.0
LEAP_WEIGHT = 1.5
"""A farm that trips lands at zero, so a leap to a lower output is rarer than its size suggests."""
MOST_LEAP_EVIDENCE = 13.0
LEAP_RATIO = 4.0
LEAST_ONSET_RATIO = 1.5
"""A leap in mid-interval is spread over two steps."""
LEAP_FROM_SHARE = 0.02
"""Below this, a single turbine's stop is as large a leap."""
DEEPEST_STANDBY_SHARE = 0.02
IMPOSSIBLE_EVIDENCE = 4.0
MENDING_LEAP_EVIDENCE = 3.0
MENDING_RATIO = 5.0

CONFIRMING_STEPS = 3
CONFIRMING_SECONDS = 15 * MINUTE
LEAST_SWING = 1.15
"""The highest over the lowest reading. A farm that is held at a limit swings less."""
LEAST_SLOW_SWING = 2.0
"""The same, for a tenth that no leap led to. A farm can well run at a steady few percent."""

TENTH = 0.1
SMALL_FACTORS = (1e-6, 1e-3, 1e-2, TENTH)
"""What is sent, over the truth. Any smaller drop is what a few stopped turbines look like."""
LARGE_FACTORS = (3.0, 10.0, 100.0, 1e3, 1e6)
BELIEVED_AFTER_SECONDS = 14 * DAY
"""A farm can really be down to a tenth for good, but to no less."""


class _Rival(Stateful):
    """The case for one small factor."""

    saved = (
        "steps",
        "is_sure",
        "_evidence",
        "_moves",
        "_lowest",
        "_highest",
        "_has_leapt",
        "_may_begin",
    )
    is_sure: bool
    _evidence: float
    _moves: int
    _has_leapt: bool
    _lowest: float
    _highest: float

    def __init__(self, factor: float, step_seconds: int, odds: Odds) -> None:
        self.factor, self.top = factor, factor * HIGHEST_SHARE
        self._odds = odds
        self._least_moves = max(CONFIRMING_STEPS, CONFIRMING_SECONDS // step_seconds)
        self._believed_steps = BELIEVED_AFTER_SECONDS // step_seconds if factor == TENTH else inf
        self._may_begin = True
        """A factor sets in with a leap, unless a calm or a gap hides that."""
        self.forget()

    @property
    def is_believed(self) -> bool:
        """Whether the feed has kept this size for so long that it is the farm's own."""
        return self.steps > self._believed_steps

    def weigh(self, before: float, share: float, wind_ms: float) -> None:
        is_hidden = not before > LEAP_FROM_SHARE or before > LEAST_ONSET_RATIO * share
        self._may_begin = is_hidden or (self._may_begin and before <= self.top)
        if not self._may_begin:
            self.forget()
            return
        leap = self._leap_evidence(before, share)
        if before > self.top or (leap > self._evidence and not self.is_sure):
            self.forget()
            self.steps, self._evidence, self._has_leapt = 1, leap, True
        elif share > 0:
            evidence = self._odds.of_lasting(self.factor, before, share, wind_ms)
            self._evidence = min(self._evidence + evidence, MOST_EVIDENCE)
            self._moves += 1
            self._lowest, self._highest = min(share, self._lowest), max(share, self._highest)
        elif share < -DEEPEST_STANDBY_SHARE * self.factor:
            self._evidence = 0.0  # The factor would shrink the draw on standby too.
        elif self._moves < self._least_moves:
            self._evidence = 0.0  # The leap was the first step of a stop.
        self.is_sure |= self._evidence >= SURE_EVIDENCE and self._has_moved_like_wind()
        if self._evidence <= 0:
            self.forget()

    def _leap_evidence(self, before: float, share: float) -> float:
        if not (share > 0 and before > max(LEAP_RATIO * share, LEAP_FROM_SHARE)):
            return 0.0
        leap = LEAP_WEIGHT * self._odds.of_change(self.factor, before, share)
        return min(leap, MOST_LEAP_EVIDENCE)

    def _has_moved_like_wind(self) -> bool:
        least_swing = LEAST_SWING if self._has_leapt else LEAST_SLOW_SWING
        if self.factor < TENTH:  # No farm is held at so little, and full power hardly swings.
            least_swing = 1 if self._has_leapt else LEAST_SWING
        return self._moves >= self._least_moves and self._highest > least_swing * self._lowest

    def forget(self) -> None:
        self.steps, self.is_sure, self._evidence = 0, False, 0.0
        self._moves, self._lowest, self._highest, self._has_leapt = 0, nan, nan, False


class TooSmall(Watch):
    saved = ("steps", "is_raised", "_rivals", "previous")

    def __init__(self, step_seconds: int, odds: Odds) -> None:
        self._rivals = [_Rival(factor, step_seconds, odds) for factor in SMALL_FACTORS]

    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        before, self.previous = self.previous, share if is_free else nan
        if share > UNMISTAKABLE_SHARE and before > UNMISTAKABLE_SHARE:
            return
        # Growing out of one factor's range leaves the next. Leaping out of it is a repair.
        leapt_out = self.is_raised and share > max(self._leader().top, MENDING_RATIO * before)
        *_, hundredth, tenth = self._rivals
        for rival in self._rivals:
            # A light wind at a farm that has shrunk to a tenth is a hundredth of its capacity.
            if share > rival.top or leapt_out or (rival is hundredth and tenth.is_believed):
                if rival.steps:
                    rival.forget()
                continue
            is_news = is_free and share != before and not rival.is_believed
            rival.steps += bool(rival.steps or is_news)
            if is_news:
                rival.weigh(before, share, wind_ms)
        leader = self._leader()
        self.is_raised = leader.is_sure and not leader.is_believed
        self.steps = leader.steps

    def explain(self, capacity_kw: float) -> str:
        factor = self._leader().factor
        seen = f"The power is {1 / factor:,.0f} times too small for the way it moves, so "
        return seen + _SMALL_CAUSES[factor]

    def _leader(self) -> _Rival:
        return next((rival for rival in self._rivals if rival.is_sure), self._rivals[-1])


class TooLarge(Watch):
    """Impossible readings raise it. It outlasts them, since in a light wind all are possible."""

    saved = ("steps", "is_raised", "_evidence", "previous", "_factor", "_is_sure")
    _evidence: float
    _factor: float
    _is_sure: bool

    def __init__(self, odds: Odds) -> None:
        self._odds = odds
        self.forget()

    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        before, self.previous = self.previous, share
        is_impossible = abs(share) > HIGHEST_SHARE
        if not (self.steps or is_impossible):
            return
        self.steps += 1
        if is_impossible:
            fitting = (factor for factor in LARGE_FACTORS if abs(share) <= factor * HIGHEST_SHARE)
            self._factor = max(self._factor, next(fitting, LARGE_FACTORS[-1]))
            self._evidence += IMPOSSIBLE_EVIDENCE
        elif not self._is_sure or self._has_leapt_back(before, share):
            self._evidence = 0.0
        elif is_free and share != before:
            self._evidence += self._odds.of_lasting(self._factor, before, share, wind_ms)
        self._evidence = min(self._evidence, MOST_EVIDENCE)
        self._is_sure |= self._evidence >= SURE_EVIDENCE
        self.is_raised = True
        if self._evidence <= 0:
            self.forget()

    def explain(self, capacity_kw: float) -> str:
        seen = f"The power is more than a farm of {capacity_kw:,.10g} kW can give"
        return seen + _LARGE_CAUSES[self._factor]

    def forget(self) -> None:
        self.steps, self.is_raised, self._evidence = 0, False, 0.0
        self._factor, self._is_sure = LARGE_FACTORS[0], False

    def _has_leapt_back(self, before: float, share: float) -> bool:
        surprise, true_before = self._odds.surprise, before / self._factor
        if not (before > 0 and share > 0):
            return False
        still_wrong = surprise(true_before, share / self._factor)
        return still_wrong - surprise(true_before, share) > MENDING_LEAP_EVIDENCE


_SMALL_CAUSES = {
    1e-6: 'it is probably in MW and read as W. Set `unit = "MW"` on the power input.',
    1e-3: 'it is probably in MW and read as kW, a factor of 1000. Set `unit = "MW"` on the power '
    'input, or "kW" if it says "W".',
    1e-2: "it is probably off by a factor of 100. If it is in percent of the capacity, set "
    '`unit = "%"` on the power input. Otherwise correct the scale in the gateway.',
    TENTH: "the gateway's scale is probably off by a factor of 10. Correct it there, or check "
    "`unit` and `capacity_kw`. If most of the farm is out of service, announce that, or add an "
    'input with `measures = "available"`.',
}
_LARGE_CAUSES = {
    3.0: ". If the farm has grown, raise `capacity_kw`. If not, check that no turbine or total is "
    "counted twice.",
    10.0: ", by up to a factor of 10. Correct the scale in the gateway, or check the input's "
    "`unit` and the site's `capacity_kw`.",
    100.0: ', by a factor of 100 or 1000. If it is in W, set `unit = "W"` on the power input. '
    "Otherwise correct the scale in the gateway.",
    1e3: ', by a factor of about 1000, so it is probably in W. Set `unit = "W"` on the power '
    'input, or "kW" if it says "MW".',
    1e6: ", by a factor of over 1000. Check the input's `unit` and `tag`.",
}
