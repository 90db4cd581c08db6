"""A copy of what one engine knows, safe to hand to another thread."""

from collections.abc import Mapping
from dataclasses import dataclass

from streamcast.arrays import Array
from streamcast.engine.scores import ErrorSums, RampSums


@dataclass(frozen=True, slots=True)
class EngineView:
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
