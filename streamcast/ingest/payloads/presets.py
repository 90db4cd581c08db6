"""Each JSON gateway as a mapping, of which an input's own expressions replace parts."""

from dataclasses import replace

from streamcast.ingest.input_settings import MAPPING_KEYS, InputSettings, Measure
from streamcast.ingest.payloads.mapping import JsonMapping

PLAIN_KEYS: dict[Measure, str] = {
    "power": "power_kw",
    "wind_speed": "wind_ms",
    "curtailed": "curtailed",
    "setpoint": "setpoint_kw",
    "available": "available_kw",
}

# A status is a code, a symbol, or an object with either. The code's top two bits are its
# severity, and the rest only add detail.
_OPC_STATUS = (
    "not_null(Status, StatusCode, Value.Status, Value.StatusCode) | not_null(Code, Symbol, @) | "
    "((type(@) == 'number' && @ >= `0` && @ < `1073741824`)"
    " || (type(@) == 'string' && starts_with(@, 'Good')) || @ == `{}` || @)"
)
_OPC_UA = JsonMapping(
    records="Messages",
    ignored="contains(['ua-keepalive', 'ua-metadata', 'ua-status'], MessageType)",
    items="Payload",
    value="not_null(Value.Body, Value)",
    time="SourceTimestamp || ServerTimestamp || Timestamp",
    quality=_OPC_STATUS,
)

PRESETS = {
    "kepware": JsonMapping(
        items="values", name="id", value="v", time="not_null(t, timestamp)", quality="q"
    ),
    "opcua": _OPC_UA,
    "azure-opc": replace(
        _OPC_UA,
        items=None,
        name="NodeId",
        value="not_null(Value.Value.Body, Value.Value)",
        time="Value.SourceTimestamp || Value.ServerTimestamp || Timestamp",
    ),
    "telegraf": JsonMapping(
        records="metrics",
        prefix="[name, tags.*][]",
        items="fields",
        value="@",
        time="timestamp",
        quality="fields.Quality",
    ),
    "neuron": JsonMapping(items="values", errors="errors", value="@", time="timestamp"),
    "siemens": JsonMapping(
        items="vals", name="id", value="val", time="ts", quality="qc", good=(3,)
    ),
    "hivemq": JsonMapping(name="tagName", value="value", time="timestamp"),
}


def mapping_for(feed: InputSettings, measure: Measure) -> JsonMapping:
    preset = PRESETS.get(feed.format) or JsonMapping(value=PLAIN_KEYS[measure], time="timestamp")
    own = {key: getattr(feed, key) for key in (*MAPPING_KEYS, "good")}
    return replace(preset, **{key: value for key, value in own.items() if value is not None})
