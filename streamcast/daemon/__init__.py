"""The MQTT link, the store, HTTP, metrics, and the loops that join them."""
