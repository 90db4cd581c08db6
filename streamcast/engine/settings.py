"""The settings that decide a site's forecasts, in the daemon and in a backtest alike."""

from typing import Literal, Self

from pydantic import Field, model_validator

from streamcast.decompose.interface import Backend
from streamcast.models.interface import Grid
from streamcast.section import Duration, Section
from streamcast.times import DAY, HOUR, MINUTE, WEEK, format_duration

WIND_SPEED_CEILING_MS = 50.0
MOST_LEADS = 576
"""48 hours of 5-minute steps. Forecasts that await their outcomes grow with the square of this."""


class ForecastSettings(Section):
    quantity: Literal["power", "wind_speed"] = "power"
    """What is forecast: power in kW, or wind speed in m/s."""
    capacity_kw: float | None = Field(None, gt=0)
    """The farm's rated power. Required for power."""
    step_seconds: Duration = Field(10 * MINUTE, alias="step")
    """The length of an interval, from 1min to 1h."""
    horizon_seconds: Duration = Field(4 * HOUR, alias="horizon")
    """How far ahead to forecast, up to 48h."""
    window_seconds: Duration = Field(WEEK, alias="window")
    """How much history is decomposed, from 2d to 60d."""
    refit_seconds: Duration = Field(6 * HOUR, alias="refit")
    """How often the networks are refitted, in data time."""
    memory_seconds: Duration = Field(60 * DAY, alias="memory")
    """The half-life of what is learned. With "0s", the networks see only the window."""
    stale_after_seconds: Duration = Field(HOUR, alias="stale_after")
    """How long forecasts go on without a usable reading."""
    model: str = "online"
    """A built-in model, or the name of a recipe."""
    extra_members: tuple[str, ...] = ()
    """Models or recipes that join the ensemble of `online`."""
    backend: Backend = "compiled"
    """With "reference", VMD and EMD come from vmdpy and EMD-signal, which are far slower."""
    ramp_share: float = Field(0.15, gt=0, lt=1)
    """The change within an hour, as a share of capacity, that counts as a ramp."""
    seed: int = Field(0, ge=0)
    """Fixes the networks' random weights."""

    @property
    def capacity(self) -> float:
        """The largest possible forecast, in `unit`."""
        if self.quantity == "wind_speed" or self.capacity_kw is None:
            return WIND_SPEED_CEILING_MS
        return self.capacity_kw

    @property
    def unit(self) -> str:
        return "kW" if self.quantity == "power" else "m/s"

    @property
    def grid(self) -> Grid:
        step = self.step_seconds
        return Grid(step, self.horizon_seconds // step, self.window_seconds // step)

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
        _check_range("horizon", self.horizon_seconds, step, 2 * DAY)
        if self.horizon_seconds % step:
            raise ValueError(f"horizon must be a whole number of steps of {format_duration(step)}")
        if self.grid.leads > MOST_LEADS:
            raise ValueError(f"horizon must be at most {MOST_LEADS} steps; use a longer step")
        _check_range("window", self.window_seconds, 2 * max(DAY, self.horizon_seconds), 60 * DAY)
        _check_range("refit", self.refit_seconds, step, self.window_seconds // 2)
        _check_range("stale_after", self.stale_after_seconds, step, DAY)
        if self.memory_seconds:
            _check_range("memory", self.memory_seconds, DAY, 3650 * DAY)
        return self


def _check_range(key: str, seconds: int, least: int, most: int) -> None:
    if not least <= seconds <= most:
        raise ValueError(
            f"{key} must be from {format_duration(least)} to {format_duration(most)}, "
            f"not {format_duration(seconds)}"
        )
