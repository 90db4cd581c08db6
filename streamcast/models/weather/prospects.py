"""What the weather alone promises for the coming intervals."""

from typing import NamedTuple

from streamcast.arrays import Array
from streamcast.times import HOUR

MARGIN_SECONDS = 2 * HOUR


class Prospects(NamedTuple):
    """Each array runs from a margin before the newest interval to a margin past the horizon."""

    present: int
    """The place of the newest interval, and so the steps in a margin."""
    power: Array
    cautious_power: Array
    """By a network with a heavy penalty and a short memory."""
    plain_power: Array
    """By the typical curve alone."""
    wind_ms: Array
    risk: Array
    """The log of how much larger than usual the miss will be."""
    disagreement_ms: Array
    """Between the sources."""
    revision_ms: Array
    issued_at: Array
    variance: Array
    """Of the error, by the record of the sources that reach this far."""
    trust: Array
    """0 where no sound source reaches."""

    @property
    def leads(self) -> slice:
        return slice(self.present + 1, -self.present)
