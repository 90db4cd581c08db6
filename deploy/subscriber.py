"""Print each forecast's next hour. Usage: python subscriber.py HOST PORT [SITE ...]

RabbitMQ gives the latest forecast at once only for a site that is named.
"""

import json
import sys

from paho.mqtt import subscribe


def show(client, userdata, message):
    if not message.payload:  # the topic was cleared
        return
    forecast = json.loads(message.payload)
    print(forecast["site"], forecast["issued_at"], forecast["status"], flush=True)
    for point in forecast["points"][: 3600 // forecast["step_seconds"]]:  # none when stale
        band = f"80% within {point['p10']} to {point['p90']}"
        print(" ", point["start"], point["mean"], forecast["unit"], band, flush=True)


topics = [f"streamcast/{site}/forecast" for site in sys.argv[3:] or ["+"]]
subscribe.callback(show, topics, 1, hostname=sys.argv[1], port=int(sys.argv[2]))
