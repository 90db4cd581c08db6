"""The compiled core of VMD.

At each frequency every update is linear in the signal's spectrum. So the iteration runs on each
mode's real gain, weighted by the signal's power, and keeps no complex number and no history.
"""

from streamcast.arrays import Array
from streamcast.decompose.compilation import compiled

MOST_ITERATIONS = 498
"""The iterate that vmdpy returns at its limit of 500. With dual ascent, many signals get there."""


@compiled("void(f8[::1], f8[::1], f8, f8, f8, f8[::1], f8[:, ::1], f8[::1], f8[::1])")
def iterate(
    frequencies: Array,
    power: Array,
    alpha: float,
    tau: float,
    tolerance: float,
    centres: Array,
    gains: Array,
    unclaimed: Array,
    multiplier: Array,
) -> None:
    """Update the last four in place. `gains` and `multiplier` start at 0, and `unclaimed` at 1.

    `unclaimed` is what the modes leave of the signal, plus the Lagrange multiplier.
    """
    for _ in range(MOST_ITERATIONS):
        change = 0.0
        for mode in range(len(centres)):
            gain, centre = gains[mode], centres[mode]
            energy = moment = 0.0
            for i in range(len(power)):
                offset = frequencies[i] - centre
                available = unclaimed[i] + gain[i]
                updated = available / (1.0 + alpha * offset * offset)
                step = updated - gain[i]
                change += power[i] * step * step
                gain[i], unclaimed[i] = updated, available - updated
                mode_power = power[i] * updated * updated
                energy += mode_power
                moment += mode_power * frequencies[i]
            if energy > 0.0:
                centres[mode] = moment / energy
        if change <= tolerance:
            return
        if tau:
            for i in range(len(power)):
                ascent = 0.5 * tau * (unclaimed[i] - multiplier[i])
                multiplier[i] += ascent
                unclaimed[i] += ascent
