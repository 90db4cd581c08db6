"""Live wind power forecasts: SCADA readings in over MQTT, calibrated forecasts out."""

from importlib import import_module
from typing import TYPE_CHECKING

from streamcast.errors import InputError

__version__ = "0.3.0"
__all__ = [
    "BacktestResult",
    "Forecast",
    "Forecaster",
    "History",
    "InputError",
    "Schedule",
    "Table",
    "__version__",
    "backtest",
    "read_history",
]

_MODULES = {
    "BacktestResult": "backtesting",
    "Forecast": "results",
    "Forecaster": "forecaster",
    "History": "history",
    "Schedule": "results",
    "Table": "results",
    "backtest": "backtesting",
    "read_history": "history",
}
"""Each is imported at its first use: a command must set numpy's threads before numpy loads."""

if TYPE_CHECKING:
    from streamcast.library.backtesting import BacktestResult, backtest
    from streamcast.library.forecaster import Forecaster
    from streamcast.library.history import History, read_history
    from streamcast.library.results import Forecast, Schedule, Table
else:

    def __getattr__(name):
        if name not in _MODULES:
            raise AttributeError(f"module 'streamcast' has no attribute {name!r}")
        return getattr(import_module(f"streamcast.library.{_MODULES[name]}"), name)

    def __dir__():
        return sorted({*globals(), *__all__})
