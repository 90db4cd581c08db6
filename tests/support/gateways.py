"""A message from each gateway, whose good value is 1520.5 at T0, and the settings that read it."""

from streamcast.ingest.payloads.sparkplug_payload import Payload
from tests.support.feed import T0

GATEWAYS = {
    "plain": ({}, '{"timestamp": "2026-01-01T00:00:00Z", "power_kw": 1520.5}'),
    "kepware": (
        {"format": "kepware", "tag": "Farm.T01.P"},
        '{"timestamp":1767225600500,"values":'
        '[{"id":"Farm.T01.P","v":1520.5,"q":true,"t":1767225600000}]}',
    ),
    "opcua": (
        {"format": "opcua", "tag": "T01_P"},
        '{"MessageType":"ua-data","Messages":[{"MessageType":"ua-deltaframe","Payload":'
        '{"T01_P":{"Value":1520.5,"SourceTimestamp":"2026-01-01T00:00:00.0000000Z"},'
        '"T02_P":{"StatusCode":{"Symbol":"BadNoCommunication","Code":2150694912}}}}]}',
    ),
    "azure-opc": (
        {"format": "azure-opc", "tag": "ns=2;s=T01.P"},
        '[{"NodeId":"ns=2;s=T01.P","Value":'
        '{"Value":1520.5,"SourceTimestamp":"2026-01-01T00:00:00Z"}}]',
    ),
    "line": (
        {"format": "line", "tag": "wind.T01.power"},
        'wind,turbine=T01 power=1520.5,Quality="OK (0x0)" 1767225600000000000',
    ),
    "telegraf": (
        {"format": "telegraf", "tag": "wind.T01.power"},
        '{"name":"wind","tags":{"turbine":"T01"},"fields":{"power":1520.5},"timestamp":1767225600}',
    ),
    "neuron": (
        {"format": "neuron", "tag": "T01_P"},
        '{"timestamp":1767225600000,"node":"farm","group":"g",'
        '"values":{"T01_P":1520.5},"errors":{"T02_P":2014}}',
    ),
    "siemens": (
        {"format": "siemens", "tag": "101"},
        '{"seq":9,"vals":[{"id":"101","val":"1520.5","ts":"2026-01-01T00:00:00.000Z","qc":3}]}',
    ),
    "hivemq": (
        {"format": "hivemq"},
        '{"value":1520.5,"timestamp":1767225600000,"tagName":"T01_P"}',
    ),
    "hivemq batch": (
        {"format": "hivemq", "tag": "T01_P"},
        '{"timestamp":1767225600000,"samples":'
        '[{"tagName":"T01_P","tagValue":1520.5},{"tagName":"T01_V","tagValue":7.5}]}',
    ),
    "hivemq batch without names": (
        {"format": "hivemq", "tag": "2"},
        '{"timestamp":1767225600000,"samples":[{"tagValue":7.5},{"tagValue":1520.5}]}',
    ),
    "hivemq sample": (
        {"format": "hivemq"},
        '{"timestamp":1767225600000,"sample":{"tagValue":1520.5}}',
    ),
    "opcua variant": (
        {"format": "opcua", "tag": "P"},
        '{"Messages":[{"Timestamp":"2026-01-01T00:00:00Z",'
        '"Payload":{"P":{"Type":11,"Body":1520.5}}}]}',
    ),
    "opcua 1.04 with a keep-alive": (
        {"format": "opcua", "tag": "P"},
        '{"Messages":[{"DataSetWriterId":"1","SequenceNumber":8},'
        '{"DataSetWriterId":"2","Timestamp":"2026-01-01T00:00:00Z","Payload":{"P":1520.5}}]}',
    ),
    "siemens records": (
        {"format": "siemens", "tag": "101"},
        '{"records":[{"ts":"2026-01-01T00:00:00Z","vals":[{"id":"101","val":1520.5,"qc":3}]}]}',
    ),
    "neuron tags": (
        {"format": "neuron", "tag": "P"},
        '{"timestamp":1767225600000,"tags":[{"name":"P","value":1520.5},{"name":"Q","error":2014}]}',
    ),
}

# Written by pysparkplug: P (alias 7) and Standby (alias 8), then P alone ten seconds later.
DBIRTH = bytes.fromhex(
    "0880d0eab6b73312170a015010071880d0eab6b733200a690000000000c29740"
    "12160a075374616e64627910081880d0eab6b7332003500c1801"
)
DDATA = bytes.fromhex("08909eebb6b7331212100718909eebb6b7336900000000006897401802")

OPEN_METEO = {
    "latitude": 48.45,
    "utc_offset_seconds": 3600,
    "generationtime_ms": 0.03,
    "hourly_units": {"time": "iso8601", "wind_speed_10m": "km/h", "wind_speed_120m": "km/h"},
    "hourly": {
        "time": ["2026-01-01T01:00", "2026-01-01T02:00", "2026-01-01T03:00"],
        "wind_speed_10m": [18, 18, 18],
        "wind_speed_120m": [36, 72, None],
    },
}


def sparkplug(*metrics, at=T0, **fields):
    return Payload(timestamp=round(at * 1000), metrics=metrics, **fields).SerializeToString()


def compressed(body, algorithm=None):
    """As Eclipse Tahu wraps a payload. `body` is already compressed."""
    named = [{"name": b"algorithm", "datatype": 12, "string_value": algorithm}] if algorithm else []
    return Payload(uuid=b"SPBV1.0_COMPRESSED", body=body, metrics=named).SerializeToString()
