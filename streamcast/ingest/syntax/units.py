"""Each unit's size in the units that streamcast works in."""

POWER_UNITS_KW = {"W": 0.001, "kW": 1.0, "MW": 1000.0}
WIND_UNITS_MS = {"m/s": 1.0, "km/h": 1 / 3.6, "kn": 1852 / 3600, "mph": 0.44704}
