"""Faults that look like weather, and show only because the wind or the runs contradict them."""

from collections.abc import Callable
from math import asin, isnan, log, log1p, nan, sqrt

import numpy as np

from streamcast.engine.diagnosis.anemometer import Anemometer
from streamcast.engine.diagnosis.interface import IDLE_SHARE, Watch, drive
from streamcast.models.interface import Grid, Memory
from streamcast.models.running import RunningValue
from streamcast.models.weather.curve import PowerCurve
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

INDEPENDENT_SECONDS = 3 * HOUR
"""Errors this far apart count as separate evidence."""
ALLOWANCE, ALLOWANCE_UPWARD = 0.5, 1.25
"""Is taken off each piece of evidence, since farms and runs stray for longer than chance has it.

Runs often miss a strong wind, so power above them says less than power below.
"""
MOST_MISFIT = 4.0
"""A factor that fits worse than this explains nothing, however much worse the feed as sent fits."""
TELLING_SHARE = 0.15
CALM_FADING = 0.5
"""What the evidence loses in a calm, so that misses days apart do not add up."""
ALIBI_WEIGHT = 2.0
TYPICAL_SCATTER, LEAST_SCATTER = 0.16, 0.08
KNOWN_AFTER_SECONDS = 5 * DAY
FACTORS = {1 / 3: 1.08 / 3, 2.0: 2.2}
"""What is sent over the truth, and the most that the feed can then show."""
DOUBTFUL_EVIDENCE, SURE_EVIDENCE, MOST_EVIDENCE = 3.0, 12.0, 15.0
IMPOSSIBLE_SHARE, IMPOSSIBLE_EVIDENCE = 1.15, 4.0
LEAP_EVIDENCE, LEAP_SECONDS = 3.0, HOUR // 4
"""Over a longer step, the wind itself makes such leaps."""
BELIEVED_AFTER_SECONDS = 5 * DAY
"""A farm can really be down to a third."""
SURELY_PRODUCING_SHARE = 0.35
SURE_AFTER_SECONDS = 2 * HOUR
TRIPS_FROM_SHARE = 0.15
LONG_CALM_SECONDS, CALM_MARGIN = DAY, 1.5


class Witnesses(Stateful):
    """The measured wind if there is one, and else what the weather or a provider promised."""

    saved = ("_curve", "_scatters", "_seconds_learned")

    def __init__(self, grid: Grid, anemometer: Anemometer) -> None:
        self._step_seconds, self._anemometer = grid.step_seconds, anemometer
        self._weight = grid.step_seconds / INDEPENDENT_SECONDS
        self._curve = PowerCurve(grid, Memory(60 * DAY))
        self._scatters = [
            RunningValue(grid.steps(30 * DAY), TYPICAL_SCATTER, grid.steps(DAY)) for _ in range(2)
        ]
        """The mean absolute miss of the runs, and of the measured wind, as an angle."""
        self._seconds_learned = 0
        self._wind_ms = self._expected = nan
        self._in_service = 1.0
        self.is_counted = False

    def hear(self, wind_ms: float, promised: float, in_service: float, is_counted: bool) -> None:
        """What they say of the interval that is being judged."""
        self._wind_ms = nan if self._anemometer.is_jumpy else wind_ms
        self._expected = promised
        if not isnan(self._wind_ms):
            self._expected = float(self._curve(np.array(wind_ms)))
        self._in_service, self.is_counted = in_service, is_counted

    def learn(self, share: float) -> None:
        if self.are_silent:
            return
        share /= self._in_service
        self._seconds_learned += self._step_seconds
        self._scatter.update(abs(_angle(share) - _angle(self._expected)))
        if not isnan(self._wind_ms):
            self._curve.learn(self._wind_ms, share)

    @property
    def are_silent(self) -> bool:
        return isnan(self._expected)

    @property
    def are_sure_of_wind(self) -> bool:
        if isnan(self._wind_ms):
            return self._expected > SURELY_PRODUCING_SHARE
        return self._anemometer.is_surely_windy(self._wind_ms)

    def evidence(self, share: float, factor: float) -> float | None:
        """The log of how much likelier the reading is under the factor. None if it cannot tell."""
        sent = share / self._in_service
        true = sent / factor
        is_telling = max(self._expected, min(sent, true)) > TELLING_SHARE
        if not is_telling or self._seconds_learned < KNOWN_AFTER_SECONDS:
            return None
        as_sent, as_true = (self._misfit(_angle, each) for each in (sent, true))
        odds = as_sent - as_true + log(_slope(sent) / _slope(true) / factor)
        odds -= ALLOWANCE if factor < 1 else ALLOWANCE_UPWARD
        return min(odds, 2 * (MOST_MISFIT - as_true)) * self._weight

    def alibi(self, share: float, factor: float) -> float:
        """Evidence against the factor, where the runs foresaw a calm as deep as the feed's."""
        if self.are_silent or not isnan(self._wind_ms):
            return 0.0
        as_sent, as_true = (self._misfit(drive, each) for each in (share, share / factor))
        return min(as_sent - as_true, 0.0) * ALIBI_WEIGHT * self._weight

    def _misfit(self, scale: Callable[[float], float], share: float) -> float:
        """Minus the log of Student's density, with five degrees of freedom."""
        scatter = max(1.1 * self._scatter.mean, LEAST_SCATTER)
        return 3 * log1p(((scale(share) - scale(self._expected)) / scatter) ** 2 / 5)

    @property
    def _scatter(self) -> RunningValue:
        return self._scatters[not isnan(self._wind_ms)]


def _angle(share: float) -> float:
    """On this scale, a forecast of power errs about alike at every level."""
    return asin(sqrt(min(max(share, 0), 1)))


def _slope(share: float) -> float:
    """Of the share against its angle."""
    share = min(max(share, 0.02), 0.98)
    return sqrt(share * (1 - share))


class _Case(Stateful):
    """Page's CUSUM of the evidence for one factor."""

    saved = ("steps", "evidence", "is_sure")

    def __init__(self, factor: float, top: float) -> None:
        self.factor, self.top = factor, top
        self.steps, self.evidence, self.is_sure = 0, 0.0, False

    def add(self, evidence: float) -> None:
        self.evidence = min(max(self.evidence + evidence, 0.0), MOST_EVIDENCE)
        self.steps = self.steps + 1 if self.evidence else 0
        self.is_sure = bool(self.evidence) and (self.is_sure or self.evidence >= SURE_EVIDENCE)


class Contradicted(Watch):
    """A feed at about a third of its scale, or at double."""

    saved = ("steps", "is_raised", "previous", "_cases")

    def __init__(self, step_seconds: int, witnesses: Witnesses) -> None:
        self._witnesses = witnesses
        self._cases = [_Case(*each) for each in FACTORS.items()]
        self._believed_steps = BELIEVED_AFTER_SECONDS // step_seconds
        self._fading = CALM_FADING * step_seconds / INDEPENDENT_SECONDS
        self._leap_evidence = LEAP_EVIDENCE * min(LEAP_SECONDS / step_seconds, 1)

    @property
    def doubtful_steps(self) -> int:
        """How many of the newest readings may yet turn out to be wrong."""
        return self.steps if self.steps and self._leader().evidence > DOUBTFUL_EVIDENCE else 0

    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        before, self.previous = self.previous, share
        if self._witnesses.are_silent and not self.steps:
            return
        for case in self._cases:
            case.add(self._evidence(case, before, share) if is_free else 0.0)
        leader = self._leader()
        is_believed = leader.steps > self._believed_steps
        self.is_raised = leader.is_sure and not is_believed
        self.steps = 0 if is_believed else leader.steps

    def explain(self, capacity_kw: float) -> str:
        if self._leader().factor > 1:
            return (
                "The power is about twice what the wind gives. Check that no turbine or total is "
                "counted twice, and the scale in the gateway."
            )
        return (
            "The power is about a third of what the wind gives. Check the scale in the gateway, "
            "and that it sends all three phases. If most of the farm is out of service, announce "
            'that, or add an input with `measures = "available"`.'
        )

    def _leader(self) -> _Case:
        return max(self._cases, key=lambda case: (case.is_sure, case.evidence))

    def _evidence(self, case: _Case, before: float, share: float) -> float:
        if share > case.top or self._witnesses.are_silent:
            return -MOST_EVIDENCE if share > case.top else -0.1
        if share > IMPOSSIBLE_SHARE:
            return IMPOSSIBLE_EVIDENCE
        evidence = self._witnesses.evidence(share, case.factor)
        if evidence is None:
            return -self._fading
        if share <= IDLE_SHARE:  # No factor explains a standstill.
            return min(evidence, 0.0)
        if min(before, share) > 0.1:
            # A change of scale is a leap by the factor, and its repair is the leap back.
            ratio = share / before
            if case.steps and abs(ratio * case.factor - 1) < 0.2 and evidence < 0:
                evidence -= 2 * self._leap_evidence
            elif abs(ratio / case.factor - 1) < 0.2 and evidence > 0:
                evidence += self._leap_evidence
        return evidence


class FrozenCounter(Watch):
    """An energy counter that has stopped shows as a calm, until a calm is unlikely."""

    saved = ("steps", "is_raised", "previous", "_odd_steps", "_longest_calm", "_has_tripped")

    def __init__(self, step_seconds: int, witnesses: Witnesses) -> None:
        self._witnesses = witnesses
        self._least_steps = max(SURE_AFTER_SECONDS // step_seconds, 3)
        self._longest_calm = round(LONG_CALM_SECONDS / CALM_MARGIN / step_seconds)
        self._odd_steps = 0
        """For how long the witnesses have been sure of wind."""
        self._has_tripped = False

    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        before, self.previous = self.previous, share
        if share or not (is_free and self._witnesses.is_counted):
            if not self.is_raised:
                self._longest_calm = max(self._longest_calm, self.steps)
            self.steps, self._odd_steps, self.is_raised = 0, 0, False
            return
        if not self.steps:
            self._has_tripped = before > TRIPS_FROM_SHARE
        self.steps += 1
        if self._witnesses.are_silent:
            is_odd = self._has_tripped or self.steps > CALM_MARGIN * self._longest_calm
        else:
            is_odd = self._witnesses.are_sure_of_wind
        self._odd_steps = self._odd_steps + 1 if is_odd else 0
        self.is_raised |= self._odd_steps >= self._least_steps

    def explain(self, capacity_kw: float) -> str:
        return (
            "The energy counter has not moved for hours, and a calm is unlikely, so the meter or "
            "its link has probably frozen. If the farm is stopped, announce that."
        )
