"""Each JSON gateway as a mapping, of which an input's own expressions replace parts."""

from dataclasses import replace
from typing import Any

from streamcast.ingest.input_settings import MAPPING_KEYS, InputSettings, Measure
from streamcast.ingest.payloads import opc_ua
from streamcast.ingest.payloads.mapping import JsonMapping
from streamcast.ingest.syntax.items import check_item_count

PLAIN_KEYS: dict[Measure, str] = {
    "power": "power_kw",
    "wind_speed": "wind_ms",
    "curtailed": "curtailed",
    "setpoint": "setpoint_kw",
    "available": "available_kw",
}

COUNTER_KEYS = "not_null(energy_kwh, energy_mwh, energy_wh, energy, power_kw)"

_OPC_UA = JsonMapping(
    records="Messages",
    ignored=opc_ua.carries_no_reading,
    items="Payload",
    value="not_null(Value.Body, Value, Body)",
    time="not_null(SourceTimestamp, ServerTimestamp, Timestamp)",
    quality=opc_ua.status,
)


def _hivemq_samples(message: Any) -> Any:
    """Those of a batch that have no name are named by their position, from 1."""
    if not isinstance(message, dict):
        return None
    if not isinstance(samples := message.get("samples"), list):
        return message.get("sample")
    check_item_count(len(samples))
    return [
        {"tagName": str(position), **sample} if isinstance(sample, dict) else sample
        for position, sample in enumerate(samples, 1)
    ]


PRESETS = {
    "kepware": JsonMapping(
        items="values", name="id", value="v", time="not_null(t, timestamp)", quality="q"
    ),
    "opcua": _OPC_UA,
    "azure-opc": replace(
        _OPC_UA,
        items=None,
        name="NodeId",
        value="not_null(Value.Value.Body, Value.Value, Value.Body)",
        time="not_null(Value.SourceTimestamp, Value.ServerTimestamp, Timestamp)",
    ),
    "telegraf": JsonMapping(
        records="metrics",
        prefix="[name, tags.*][]",
        items="fields",
        value="@",
        time="timestamp",
        quality="fields.Quality",
    ),
    "neuron": JsonMapping(
        items="not_null(values, tags)",
        errors="errors",
        name="name",
        value="value",
        time="timestamp",
        quality="error",
        good=(0,),
    ),
    "siemens": JsonMapping(
        records="records", items="vals", name="id", value="val", time="ts", quality="qc", good=(3,)
    ),
    "hivemq": JsonMapping(
        records=_hivemq_samples, name="tagName", value="not_null(value, tagValue)", time="timestamp"
    ),
}


def mapping_for(feed: InputSettings, measure: Measure) -> JsonMapping:
    value = COUNTER_KEYS if feed.is_counter else PLAIN_KEYS[measure]
    preset = PRESETS.get(feed.format) or JsonMapping(value, time="timestamp")
    own = {key: getattr(feed, key) for key in (*MAPPING_KEYS, "good")}
    return replace(preset, **{key: value for key, value in own.items() if value is not None})
