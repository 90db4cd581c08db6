"""What a real daemon gives over HTTP, against what it gives by MQTT and on the command line."""

import json
import signal

from tests.support import farm
from tests.support.broker import Peer, any_broker
from tests.support.client import ask
from tests.support.daemon import TOPIC, DaemonProcess, issue_time, readings, site, streamcast

STEPS = 60
SCHEDULE = {"id": "intraday", "interval": "30min", "notice": "1h"}


def test_http_agrees_with_mqtt_and_export_and_follows_a_reload(tmp_path):
    keys = {
        "sites": [site(schedules=[SCHEDULE])],
        "portfolios": [{"id": "coast", "sites": ["north"]}],
        "env": {"STREAMCAST_METRICS__TOKEN": "[s3cret]"},
    }
    with (
        any_broker(tmp_path) as broker,
        Peer(broker.url) as plant,
        DaemonProcess(tmp_path, broker.url, **keys) as daemon,
    ):

        def get(path):
            reply = ask(daemon.port, path, headers={"Authorization": "Bearer [s3cret]"})
            return reply.body.decode()

        def wait_until_given(route, message):
            daemon.wait_for(lambda: json.loads(get(f"/api/v1/sites/{route}")) == message, route)

        plant.publish(TOPIC, *readings(farm.power_kw(1)[:STEPS]))
        for name in ("north", "coast"):
            newest = plant.wait_for_forecast(name, issued_at=issue_time(STEPS))
            wait_until_given(f"{name}/forecast", newest)
        topic, now = "streamcast/north/schedule/intraday", issue_time(STEPS)
        [fixed] = daemon.wait_for(
            lambda: [m for m in plant.messages(topic) if m["issued_at"] == now]
        )
        wait_until_given("north/schedules/intraday", fixed)
        wait_until_given("north/forecasts", plant.forecasts())
        for route, flags in (("history", ()), ("forecasts", ("--forecasts",))):
            exported = streamcast("export", "north", "--config", daemon.config, *flags).stdout
            assert exported.count("\n") > STEPS
            assert get(f"/api/v1/sites/north/{route}?format=csv") == exported
        assert "Schedule intraday" in get("/")
        assert daemon.get("/api/v1/sites")[0] == 401

        assert "streamcast_lead_seconds" in get("/metrics")
        daemon.configure(metrics={"listen": f"127.0.0.1:{daemon.port}", "detail": "summary"})
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_for(lambda: "streamcast_lead_seconds" not in get("/metrics"), "a summary")
        assert daemon.stop() == 0
        assert "s3cret" not in daemon.log()
