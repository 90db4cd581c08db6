def ramp_steps(grid):
    return grid.steps(3600)
