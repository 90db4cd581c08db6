"""What the watches share. All work in shares of capacity, on plain floats, to stay cheap."""

from abc import ABC, abstractmethod
from math import cbrt, nan

from streamcast.stateful import Stateful

IDLE_SHARE = 0.002
FULL_POWER_SHARE = 0.95
HIGHEST_SHARE = 1.25
"""No farm keeps up more."""
UNMISTAKABLE_SHARE = 0.1 * HIGHEST_SHARE
"""A feed that is ten times too small never shows more."""


class Watch(Stateful, ABC):
    """Looks for one kind of fault."""

    steps = 0
    """How many readings ago the signs of the fault began, the newest included."""
    is_raised = False
    previous = nan
    """The reading before, unless a long gap lies between."""

    @abstractmethod
    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        """The next reading. A farm that `is_free` follows the wind: nothing holds it back."""

    @abstractmethod
    def explain(self, capacity_kw: float) -> str:
        """The likely cause and its remedy. The words stay the same while the fault does."""


def drive(share: float) -> float:
    """Proportional to the wind that gives this output, so it moves alike at any level."""
    return cbrt(share) if share > 0 else 0.0
