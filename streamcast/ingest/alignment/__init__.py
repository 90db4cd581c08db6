"""From readings to the intervals of the grid. `aligner.Aligner` is the way in."""
