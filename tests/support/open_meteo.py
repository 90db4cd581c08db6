"""A server on a loopback port that answers in the form of Open-Meteo's forecast APIs."""

import json
import threading
import time
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from math import sin
from urllib.parse import parse_qsl, urlsplit

from streamcast.times import DAY, HOUR, format_time

HEIGHTS_M = {"ecmwf_ifs": (10, 100), "icon_global": (10, 80, 120), "gfs_global": (10, 80, 100)}
NO_SUCH_RUN = {"error": True, "reason": "The requested model run is not available."}


class OpenMeteo:
    """`fault(query)` may give (status, body) or (status, body, headers) in place of the reply."""

    def __init__(self):
        self.queries, self.headers = [], []
        self.fault = lambda query: None
        self.today = int(time.time()) // DAY * DAY
        self.extra_ms = 0
        server = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                query = dict(parse_qsl(urlsplit(self.path).query))
                server.queries.append(query)
                server.headers.append(self.headers)
                status, body, *headers = server.fault(query) or server.answer(query)
                self.send_response(status)
                for name, value in (headers[0] if headers else {}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

            def log_message(self, *_):
                pass

        self._http = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._http.handle_error = lambda *_: None  # A client may hang up.
        self.url = f"http://127.0.0.1:{self._http.server_port}/v1/forecast"

    def __enter__(self):
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._http.shutdown()
        self._http.server_close()

    def table(self, **keys):
        """For [sites.weather.open_meteo]."""
        return {"latitude": 48.45, "longitude": 5.59, "url": self.url} | keys

    def answer(self, query):
        if query["models"] not in HEIGHTS_M:
            return 400, {"error": True, "reason": f"Cannot read the model {query['models']}"}
        start = self.today
        if "run" in query:
            start = int(datetime.fromisoformat(query["run"]).replace(tzinfo=UTC).timestamp())
        times = range(start, start + int(query["forecast_days"]) * DAY, HOUR)
        places = [self._place(query, times, float(one)) for one in query["latitude"].split(",")]
        return 200, places if len(places) > 1 else places[0]

    def _place(self, query, times, latitude):
        hourly = {"time": [format_time(at)[:16] for at in times]}
        units = {"time": "iso8601"}
        for key in query["hourly"].split(","):
            units[key], hourly[key] = self._column(key, query["models"], times, latitude)
        return {"utc_offset_seconds": 0, "hourly_units": units, "hourly": hourly}

    def _column(self, key, model, times, latitude):
        if not key.startswith("wind"):
            unit, value = ("°C", 11.5) if key.startswith("temp") else ("hPa", 985.0)
            return unit, [value] * len(times)
        height = int(key.rpartition("_")[2][:-1])
        if height not in HEIGHTS_M[model]:
            return "undefined", [None] * len(times)
        if "direction" in key:
            return "°", [250] * len(times)
        return "m/s", [wind_ms(at, height, latitude) + self.extra_ms for at in times]


def wind_ms(at, height_m, latitude=48.45):
    return round(4 + height_m / 25 + 3 * sin(at / 20_000 + latitude), 2)
