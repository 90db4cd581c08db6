"""The settings that decide a site's forecasts, in the daemon and in a backtest alike."""

from math import floor, inf, log10
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from streamcast.arrays import Array
from streamcast.decompose.interface import Backend
from streamcast.engine.market.settings import ScheduleSettings, TimeZone, check_schedules
from streamcast.models.interface import FINE_SECONDS, Grid
from streamcast.section import Duration, Section
from streamcast.times import DAY, HOUR, MINUTE, WEEK, format_duration

WIND_SPEED_CEILING_MS = 50.0
MOST_LEADS = 576
"""48 hours of 5-minute steps. The hourly points after those come on top."""
LONGEST_HORIZON_SECONDS = 15 * DAY
MOST_NEIGHBOURS = 32


class ForecastSettings(Section):
    quantity: Literal["power", "wind_speed"] = "power"
    """What is forecast: "power" in kW, or "wind_speed" in m/s."""
    capacity_kw: float | None = Field(None, gt=0)
    """The farm's rated power. Required, unless the site forecasts wind speed."""
    step_seconds: Duration = Field(10 * MINUTE, alias="step")
    """The length of an interval, from 1min to 1h. A forecast goes out at the end of each."""
    horizon_seconds: Duration = Field(4 * HOUR, alias="horizon")
    """How far ahead to forecast, up to 15d. Points past 48h are hourly."""
    window_seconds: Duration = Field(WEEK, alias="window")
    """How much recent history the model looks at for each forecast, from 2d to 60d."""
    refit_seconds: Duration = Field(6 * HOUR, alias="refit")
    """How often the model is retrained, counted in the time of the readings."""
    memory_seconds: Duration = Field(60 * DAY, alias="memory")
    """History of this age counts half in training. With "0s", only the `window` is used."""
    stale_after_seconds: Duration = Field(HOUR, alias="stale_after")
    """After this long without a usable reading, the feed counts as dead.

    Forecasts then rest on the weather or a provider. With neither, the site is `stale`.
    """
    cut_out_ms: float = Field(25.0, ge=15, le=50)
    """The wind speed at which the turbines stop. A forecast near it gives a storm warning."""
    model: str = "online"
    """A built-in model, or the name of a recipe."""
    extra_members: tuple[str, ...] = ()
    """Further models or recipes, whose forecasts `online` mixes in as far as they help."""
    backend: Backend = "compiled"
    """Leave it at "compiled". "reference" takes VMD and EMD from slower outside libraries."""
    ramp_share: float = Field(0.15, gt=0, lt=1)
    """A change by this share of the capacity within an hour counts as a ramp."""
    seed: int = Field(0, ge=0)
    """Seeds the model's random weights. The same seed and inputs give the same forecasts."""
    timezone: TimeZone | None = None
    """The farm's zone, such as "Europe/Berlin", for schedules, the page and local time stamps.

    Without it, schedules and the page are in UTC, and a stamp that names no zone is refused.
    """
    neighbours: tuple[str, ...] = Field((), max_length=MOST_NEIGHBOURS)
    """The ids of other sites, whose readings help to forecast this one."""
    stops_below: float | None = None
    """As in a schedule, for a site that files none. The highest of all that are given holds."""
    schedules: tuple[ScheduleSettings, ...] = ()
    """What is filed with a market or a grid operator, one table for each."""

    @property
    def stop_price(self) -> float | None:
        """The farm stops while the price is under this."""
        return highest_price(self.stops_below, *(each.stops_below for each in self.schedules))

    @property
    def capacity(self) -> float:
        """The largest possible forecast, in `unit`."""
        if self.quantity == "wind_speed" or self.capacity_kw is None:
            return WIND_SPEED_CEILING_MS
        return self.capacity_kw

    @property
    def members(self) -> tuple[str, ...]:
        """The ids of the sites that are summed, if these are a portfolio's settings."""
        return ()

    @property
    def unit(self) -> str:
        return "kW" if self.quantity == "power" else "m/s"

    @property
    def grid(self) -> Grid:
        step = self.step_seconds
        return Grid(step, self.horizon_seconds // step, self.window_seconds // step)

    def rounded(self, values: Array, ceiling: Array | float = inf) -> Array:
        """As values are published: to five digits of the capacity, and not above `ceiling`."""
        scale = 10.0 ** max(1, 4 - floor(log10(self.capacity)))
        # The margin keeps 4100 from falling a digit because it was once a share of capacity.
        highest = np.floor(ceiling * scale + 1e-6)
        return np.asarray(np.minimum(np.rint(values * scale), highest) / scale)

    @model_validator(mode="after")
    def _check_capacity_and_durations(self) -> Self:
        if self.quantity == "power" and self.capacity_kw is None:
            raise ValueError("capacity_kw is required: the farm's rated power in kW")
        step = self.step_seconds
        _check_range("step", step, MINUTE, HOUR)
        if DAY % step:
            raise ValueError(
                f"step must divide a day evenly, which {format_duration(step)} does not"
            )
        _check_range("horizon", self.horizon_seconds, step, LONGEST_HORIZON_SECONDS)
        if self.horizon_seconds % step:
            raise ValueError(f"horizon must be a whole number of steps of {format_duration(step)}")
        if self.grid.fine.leads > MOST_LEADS:
            raise ValueError(f"horizon must be at most {MOST_LEADS} steps; use a longer step")
        _check_range(
            "window",
            self.window_seconds,
            2 * max(DAY, min(self.horizon_seconds, FINE_SECONDS)),
            60 * DAY,
        )
        _check_range("refit", self.refit_seconds, step, self.window_seconds // 2)
        _check_range("stale_after", self.stale_after_seconds, step, DAY)
        if self.memory_seconds:
            _check_range("memory", self.memory_seconds, DAY, 3650 * DAY)
        return self

    @model_validator(mode="after")
    def _check_schedules(self) -> Self:
        if self.schedules and self.quantity != "power":
            raise ValueError("a schedule is of power, so a wind speed site cannot have one")
        if self.stops_below is not None and self.quantity != "power":
            raise ValueError("stops_below is for a farm, so a wind speed site cannot have it")
        finest = MOST_LEADS * self.step_seconds
        longest_seconds = finest if finest < FINE_SECONDS else LONGEST_HORIZON_SECONDS
        check_schedules(self.schedules, self.timezone, self.grid, longest_seconds)
        return self


def highest_price(*prices: float | None) -> float | None:
    return max((price for price in prices if price is not None), default=None)


def _check_range(key: str, seconds: int, least: int, most: int) -> None:
    if not least <= seconds <= most:
        raise ValueError(
            f"{key} must be from {format_duration(least)} to {format_duration(most)}, "
            f"not {format_duration(seconds)}"
        )
