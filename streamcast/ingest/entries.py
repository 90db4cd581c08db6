"""All that a message can be decoded into."""

from streamcast.engine.events import OutagePlan
from streamcast.ingest.readings import Notice, Reading, Rejection
from streamcast.ingest.weather.report import WeatherReport

Entry = Reading | Notice | Rejection | WeatherReport | OutagePlan
