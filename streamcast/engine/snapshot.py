"""A copy of what one engine knows, safe to hand to another thread."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Outage
from streamcast.engine.scores import ERROR_COLUMNS, RAMP_COLUMNS, ErrorSums, RampSums


@dataclass(frozen=True, slots=True)
class SourceSnapshot:
    """One weather source."""

    name: str
    issued_at: int
    """Of its newest run."""
    is_used: bool
    """By the newest forecast."""
    valid_at: Array
    wind_ms: Array
    """The forecast at each of `valid_at`, from up to a day ago to the end of the horizon."""
    curve_wind_ms: Array
    curve_power: Array
    """What the farm has made at each of `curve_wind_ms` from this source, in the site's unit."""
    problem: str = ""
    """Why it is not trusted, as a sentence for the user. Empty while it is."""


@dataclass(frozen=True, slots=True)
class ProviderSnapshot:
    name: str
    issued_at: int
    """Of its newest run."""
    reaches_until: int
    weight: float
    """Its share among the providers in the newest forecast. Zero if it is not used."""


@dataclass(frozen=True, slots=True)
class EngineSnapshot:
    end: int | None
    """The end of the newest interval; None before the first."""
    recent: Array
    """Up to a day of values that ends at `end`, in the site's unit; NaN where missing."""
    forecast_for_newest: Array
    """For each lead, the mean that was forecast for the newest interval; NaN where none was."""
    rolling: ErrorSums
    """The past week."""
    total: ErrorSums
    rolling_ramps: RampSums
    total_ramps: RampSums
    weights: Mapping[str, Array]
    """Each member's weight at each lead."""
    failures: Mapping[str, int]
    """How often each member has failed."""
    refitted_at: int | None
    weather: tuple[SourceSnapshot, ...] = ()
    suspicion: str = ""
    """Why the feed is not believed, as a sentence for the user. Empty while it is."""
    outages: tuple[Outage, ...] = ()
    """The announced outages and limits that have not ended, in order of their starts."""
    view_weights: Mapping[str, Array] = field(default_factory=dict)
    """The weight of each view that the newest forecast rests on, at each of its points."""
    providers: tuple[ProviderSnapshot, ...] = ()

    @classmethod
    def unscored(
        cls, leads: int, end: int | None, recent: Array, refitted_at: int | None
    ) -> "EngineSnapshot":
        """The scores are of what was published, so the record fills them in."""
        errors = ErrorSums(np.zeros((leads, ERROR_COLUMNS)))
        ramps = RampSums(np.zeros((2, RAMP_COLUMNS)))
        unknown = np.full(leads, np.nan)
        return cls(end, recent, unknown, errors, errors, ramps, ramps, {}, {}, refitted_at)
