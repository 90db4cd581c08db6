"""From an MQTT message to readings. `decoder.Decoder` is the way in."""
