"""The compatibility table: every released name still imports from the place where it was."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

MOVED = {
    "daemon.demo": "demo.demo",
    "daemon.embedded_broker": "demo.embedded_broker",
    "daemon.environment": "settings.environment",
    "daemon.http": "web.http",
    "daemon.metrics": "web.metrics",
    "daemon.metrics_catalog": "web.metrics_catalog",
    "daemon.mqtt.settings": "settings.mqtt",
    "daemon.page": "web.page",
    "daemon.page.overview": "web.page.overview",
    "daemon.page.site": "web.page.site",
    "daemon.replay": "demo",
    "daemon.replay.player": "demo.player",
    "daemon.replay.script": "demo.script",
    "daemon.settings": "settings.config",
    "daemon.settings_file": "settings.file",
    "daemon.sites.history": "store.history",
    "daemon.snapshot": "web.snapshot",
    "daemon.store": "store",
    "daemon.store.codec": "store.codec",
    "daemon.store.database": "store.database",
    "daemon.store.journal": "store.journal",
    "daemon.store.receipts": "daemon.receipts",
    "daemon.store.schema": "store.schema",
    "daemon.store.store": "store.store",
    "demo.script:Line": "demo.script:Cue",
    "engine.diagnosis:CALM_BELOW_MS": "engine.diagnosis.stuck:CALM_BELOW_MS",
    "engine.diagnosis:FULL_POWER_NEEDS_MS": "engine.diagnosis.stuck:FULL_POWER_NEEDS_MS",
    "engine.diagnosis:FULL_POWER_SHARE": "engine.diagnosis.interface:FULL_POWER_SHARE",
    "engine.diagnosis:IDLE_SHARE": "engine.diagnosis.interface:IDLE_SHARE",
    "engine.diagnosis:SENSOR_NOISE_SHARE": "engine.diagnosis.stuck:SENSOR_NOISE_SHARE",
    "engine.diagnosis:SURELY_PRODUCING_ABOVE_MS": (
        "engine.diagnosis.anemometer:SURELY_PRODUCING_ABOVE_MS"
    ),
    "engine.extras:collect_extras": "retired:collect_extras",
    "evaluation.backtest:WEATHER_ASSUMPTION": "ingest.weather.archive:WEATHER_ASSUMPTION",
    "ingest.alignment.aligner:EXTRAS_WAIT_SECONDS": "ingest.alignment.pace:EXTRAS_WAIT_SECONDS",
    "ingest.alignment.assembly:SAMPLE_LIFE_STEPS": "ingest.alignment.sources:SAMPLE_LIFE_STEPS",
    "ingest.alignment.bucket:Notes": "ingest.alignment.bucket:BucketMarks",
    "ingest.alignment.layout:Signal": "ingest.alignment.layout:InputLayout",
    "ingest.alignment.ledger:Ledger": "ingest.alignment.shelf:Shelf",
    "ingest.files.workbook:ZIP": "ingest.files.archive:ZIP",
    "ingest.payloads.expressions": "ingest.syntax.expressions",
    "ingest.payloads.items": "ingest.syntax.items",
    "ingest.payloads.patterns": "ingest.syntax.patterns",
    "ingest.payloads.sparkplug:GOOD_QUALITY": "ingest.payloads.sparkplug_payload:GOOD_QUALITY",
    "ingest.payloads.stamps": "ingest.syntax.stamps",
    "ingest.payloads.text": "ingest.syntax.text",
    "ingest.payloads.units": "ingest.syntax.units",
    "ingest.payloads.values": "ingest.syntax.values",
    "ingest.payloads.weather:HUB_HEIGHT_M": "ingest.weather.variables:HUB_HEIGHT_M",
    "ingest.payloads.weather:MAX_WEATHER_POINTS": "ingest.weather.points:MAX_WEATHER_POINTS",
    "ingest.readings:Entry": "ingest.entries:Entry",
    "ingest.readings:Reason": "ingest.readings:Flaw",
    "ingest.readings:WeatherReport": "ingest.weather.report:WeatherReport",
    "ingest.summary:Farm": "ingest.summary:Summariser",
    "models.catalog:STATE_VERSION": "retired:STATE_VERSION",
    "models.context:RECENT_SECONDS": "models.recent:RECENT_SECONDS",
    "models.context:VOLATILITY_HOURS": "models.recent:VOLATILITY_HOURS",
    "models.extra_inputs:Weather": "retired:Weather",
    "models.interface:WEATHER_PAST_SECONDS": "retired:WEATHER_PAST_SECONDS",
    "models.network:Network": "models.network:NetworkMember",
    "web.http:IDLE_SECONDS": "web.connections:IDLE_SECONDS",
}
"""Old place to new, below `streamcast`. A place is a `module`, or one `module:Name`."""

_ROOT = "streamcast."


def _resolve(module: ModuleType, name: str) -> object:
    """Called for a name that `module` lacks."""
    old = module.__name__.removeprefix(_ROOT)
    if place := MOVED.get(f"{old}:{name}") or MOVED.get(f"{old}.{name}"):
        new_module, _, new_name = place.partition(":")
        found = import_module(_ROOT + new_module)
        return getattr(found, new_name) if new_name else found
    if old in MOVED:
        return getattr(import_module(_ROOT + MOVED[old]), name)
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


def _forward(module: ModuleType) -> None:
    vars(module)["__getattr__"] = lambda name: _resolve(module, name)


class _GoneModule(Loader):
    def exec_module(self, module: ModuleType) -> None:
        _forward(module)


class _ChangedModule(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _forward(module)


class _OldPlaces(MetaPathFinder):
    def __init__(self) -> None:
        self._modules = {_ROOT + old.partition(":")[0] for old in MOVED}

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self._modules:
            return None
        spec = PathFinder.find_spec(name, path)
        # A folder that an upgrade left behind has no origin.
        if spec is None or spec.origin is None:
            return ModuleSpec(name, _GoneModule(), is_package=True)
        spec.loader = _ChangedModule(name, spec.origin)
        return spec


def keep_old_imports() -> None:
    sys.meta_path.insert(0, _OldPlaces())
