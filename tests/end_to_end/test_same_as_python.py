"""A Forecaster gives the messages that a real daemon publishes, also across save and load."""

import json

from streamcast import Forecaster
from tests.end_to_end.forked import ForkedDaemon
from tests.support import frames
from tests.support.daemon import TOPIC, site
from tests.support.frames import HOUR, SITE
from tests.support.waiting import wait_for


def test_forecasts_and_schedules_equal_those_on_mqtt(tmp_path, broker, peer):
    table = site(**SITE, weather={"topic": "weather/north"}, outages={"topic": "plan/north"})
    farm, path, forecasts = Forecaster(**table), tmp_path / "north.forecaster", []
    runs, outages = dict(iter(frames.weather().groupby("issued_at"))), frames.outages()

    def send(topic, body):
        peer.send(topic, json.dumps(body, default=lambda time: time.isoformat()))

    with ForkedDaemon(tmp_path, broker.url, sites=[table]):
        for row, (start, kw) in enumerate(frames.faulty_power().dropna().items()):
            for issued_at in [time for time in runs if time <= start + HOUR]:
                run = runs.pop(issued_at)[["valid_at", "wind_ms"]].to_dict("list")
                run |= {"issued_at": issued_at, "source": "ecmwf"}
                send("weather/north", run)
                farm.add_weather(run)
            if start == frames.T0 + 75 * HOUR:
                plan = [each.dropna().to_dict() for _, each in outages.iloc[:, 1:].iterrows()]
                send("plan/north", {"outages": plan})
                farm.set_outages(plan)
            send(TOPIC, {"timestamp": start, "power_kw": kw})
            forecasts.append(farm.update(start, kw))
            if row % 40 == 20:
                farm.save(path)
                farm = Forecaster.load(path)
        peer.wait_for_forecast(issued_at=forecasts[-1].message["issued_at"])
        filed = [f.schedules["day-ahead"].message for f in forecasts if f.schedules]
        topic = "streamcast/north/schedule/day-ahead"
        wait_for(lambda: len(peer.messages(topic)) >= len(filed), "the schedules")

    published = {message["issued_at"]: message for message in peer.forecasts()}
    for forecast in forecasts:
        assert forecast.message == published[forecast.message["issued_at"]]
    assert set(forecasts[110].inputs) == {"power", "weather", "outages"}
    assert (len(filed), filed) == (6, peer.messages(topic))
