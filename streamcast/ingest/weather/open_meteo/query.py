"""What to ask Open-Meteo for one model at one farm, and at which address."""

import re
from dataclasses import dataclass
from math import ceil, cos, radians
from urllib.parse import SplitResult, parse_qsl, urlencode, urlsplit

from streamcast.ingest.settings import PLACES, FeedSettings, OpenMeteoSettings
from streamcast.times import DAY, format_time

LEAST_DAYS, MOST_DAYS = 4, 16

_VARIABLE_DAYS_IN_A_CALL = 10 * 14
_HEIGHTS_M = (100, 120, 80)
"""Models differ in the heights that they have."""
_AT_THE_SURFACE = ("wind_speed_10m", "wind_gusts_10m", "temperature_2m", "surface_pressure")
_KM_IN_A_DEGREE = 111.2


@dataclass(frozen=True, slots=True)
class Query:
    """One model at one farm."""

    settings: OpenMeteoSettings
    model: str
    variable: str | None = None
    run_start: int | None = None
    """Asks the archive for this past run, and not for the newest forecast."""
    horizon_seconds: int = 0

    @property
    def days(self) -> int:
        """From midnight, so that even the day's last fetch reaches a day past the horizon."""
        return min(max(ceil(self.horizon_seconds / DAY) + 2, LEAST_DAYS), MOST_DAYS)

    @property
    def calls(self) -> float:
        """As the service counts it against the limits."""
        size = len(self._variables) * self.days / _VARIABLE_DAYS_IN_A_CALL
        return len(self.places) * max(1, size)

    @property
    def _variables(self) -> list[str]:
        heights = re.findall(r"_(\d+)m", self.variable or "") or _HEIGHTS_M
        winds = [f"wind_{kind}_{height}m" for height in heights for kind in ("speed", "direction")]
        return [*dict.fromkeys([*winds, *_AT_THE_SURFACE])]

    @property
    def places(self) -> dict[str, tuple[float, float]]:
        """Each source's latitude and longitude. The farm comes first."""
        farm = self.settings
        has_ring = farm.around_km and self.model == farm.models[0]
        degrees = farm.around_km / _KM_IN_A_DEGREE
        degrees_east = degrees / max(cos(radians(farm.latitude)), 0.1)
        return {
            f"{self.model}/{name}" if name else self.model: (
                min(max(farm.latitude + north * degrees, -90), 90),
                (farm.longitude + east * degrees_east + 180) % 360 - 180,
            )
            for name, (north, east) in PLACES.items()
            if has_ring or not name
        }

    @property
    def address(self) -> SplitResult:
        settings, is_past = self.settings, self.run_start is not None
        own = (settings.archive_url if is_past else None) or settings.url
        if own and not (is_past and own is settings.url and _is_open_meteos(settings.url_parts)):
            address = urlsplit(own.get_secret_value())
            is_free_host = not address.netloc.startswith("customer-") and "@" not in address.netloc
            if settings.key and is_free_host and _is_open_meteos(address):
                # It would answer a key with a redirect to this one.
                return address._replace(netloc=f"customer-{address.netloc}")
            return address
        host = f"{'customer-' if settings.key else ''}{'single-runs-' if is_past else ''}api"
        return urlsplit(f"https://{host}.open-meteo.com/v1/forecast")

    @property
    def server(self) -> str:
        """Its host and port, which are safe to show."""
        return self.address.netloc.rpartition("@")[2]

    @property
    def is_free_service(self) -> bool:
        return _is_open_meteos(self.address) and not self.settings.key

    @property
    def url(self) -> str:
        """Holds the key: never show it."""
        latitudes, longitudes = zip(*self.places.values(), strict=True)
        parameters = dict(parse_qsl(self.address.query)) | {
            "latitude": ",".join(f"{degrees:.4f}" for degrees in latitudes),
            "longitude": ",".join(f"{degrees:.4f}" for degrees in longitudes),
            "models": self.model,
            "hourly": ",".join(self._variables),
            "forecast_days": str(self.days),
            "wind_speed_unit": "ms",
            # By default the service looks for a cell on land, even for a farm at sea.
            "cell_selection": "nearest",
        }
        if self.run_start is not None:
            parameters["run"] = format_time(self.run_start).removesuffix(":00Z")
        if self.settings.key:
            parameters["apikey"] = self.settings.key
        query = urlencode(parameters, safe=",:")
        return self.address._replace(netloc=self.server, query=query, fragment="").geturl()


def queries_of(site: FeedSettings) -> list[Query]:
    """For the newest run of each model that the site fetches."""
    if not ((weather := site.weather) and (settings := weather.open_meteo)):
        return []
    return [
        Query(settings, model, weather.variable, horizon_seconds=site.horizon_seconds)
        for model in settings.models
    ]


def _is_open_meteos(address: SplitResult | None) -> bool:
    return address is not None and (address.hostname or "").endswith(".open-meteo.com")
