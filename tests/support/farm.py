"""The bundled farm as plain arrays, read without the product's reader."""

from functools import cache

import numpy as np

from streamcast.data import LA_HAUTE_BORNE, LA_HAUTE_BORNE_CAPACITY_KW

CAPACITY_KW = LA_HAUTE_BORNE_CAPACITY_KW
START = 1388534400
STEP = 600
STEPS_PER_DAY = 144


@cache
def _columns():
    return np.genfromtxt(LA_HAUTE_BORNE, delimiter=",", skip_header=1, usecols=(1, 2)).T


def power_kw(days):
    return _columns()[0, : round(days * STEPS_PER_DAY)].copy()


def wind_ms(days):
    return _columns()[1, : round(days * STEPS_PER_DAY)].copy()
