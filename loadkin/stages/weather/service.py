"""Asks Open-Meteo for the hours of one place, within its limits."""

import logging
import os
import time
from dataclasses import dataclass, field
from http import HTTPStatus

import pandas as pd
import requests
from requests.adapters import HTTPAdapter, Retry

import loadkin
from loadkin.settings.weather import WeatherSettings
from loadkin.times import HOUR

log = logging.getLogger(__name__)

KEY_VARIABLE = "OPEN_METEO_API_KEY"  # Not a setting, since settings are copied into the records of models.
_DAYS_A_CALL, _VARIABLES_A_CALL = 14, 10  # A request for more counts as several calls, fractions included.
_CALLS_A_MINUTE = 500  # The free service allows under 600.
_RETRY = Retry(
    total=2,
    backoff_factor=1,
    status_forcelist=(500, 502, 503, 504),  # Not 429: asking again only uses up more of the allowance.
    respect_retry_after_header=False,
    raise_on_status=False,
)
_VARIABLES = {
    "temperature_2m": "air_temperature_c",
    "dew_point_2m": "dew_point_c",
    "relative_humidity_2m": "relative_humidity_pct",
    "wind_speed_10m": "wind_speed_m_s",
    "shortwave_radiation": "ghi_w_m2",
}

# It logs each retry with the whole address, which holds the key.
logging.getLogger("urllib3.connectionpool").setLevel(logging.ERROR)


class FetchError(Exception):
    """The message is safe to show: it never holds the key."""

    def __init__(self, message: str, *, ends_run: bool = False, is_outage: bool = False) -> None:
        super().__init__(message)
        self.ends_run = ends_run
        """The allowance of calls is used up, so no other site need be asked for."""
        self.is_outage = is_outage
        """The fault may be the service's and not the site's."""


@dataclass
class Service:
    settings: WeatherSettings
    calls: float = 0
    _recent: list[tuple[float, float]] = field(default_factory=list)
    """When each request of the last minute was sent, and how many calls it counts as."""

    def hours(
        self, url: str, latitude: float, longitude: float, start: pd.Timestamp, end: pd.Timestamp
    ) -> pd.DataFrame:
        """The weather variables by `timestamp`, from `start` until before `end`. Unknown hours are left out."""
        query = {
            "latitude": str(latitude),
            "longitude": str(longitude),
            "start_date": f"{start:%Y-%m-%d}",
            "end_date": f"{end:%Y-%m-%d}",
            "hourly": ",".join(_VARIABLES),
            "wind_speed_unit": "ms",
            "timeformat": "unixtime",
            "timezone": "GMT",
        }
        days = (end.date() - start.date()).days + 1
        self._spend(max(1, len(_VARIABLES) / _VARIABLES_A_CALL * max(1, days / _DAYS_A_CALL)))
        hours = _parse(self._get(url, query))
        return hours[(hours.timestamp >= start) & (hours.timestamp < end)].dropna(subset="air_temperature_c")

    def _spend(self, calls: float) -> None:
        if self.calls and self.calls + calls > self.settings.calls_per_run:
            raise FetchError(
                f"this run has used its {self.settings.calls_per_run} calls (weather.calls_per_run)", ends_run=True
            )
        self._recent = [(sent, count) for sent, count in self._recent if time.monotonic() - sent < 60]
        if not os.environ.get(KEY_VARIABLE) and sum(count for _, count in self._recent) + calls > _CALLS_A_MINUTE:
            log.info("Waiting a minute, to stay within the limits of Open-Meteo's free service")
            time.sleep(60)
            self._recent = []
        self.calls += calls
        self._recent.append((time.monotonic(), calls))

    def _get(self, url: str, query: dict[str, str]) -> requests.Response:
        key = os.environ.get(KEY_VARIABLE)
        with requests.Session() as session:
            session.mount(url, HTTPAdapter(max_retries=_RETRY))
            try:
                answer = session.get(
                    url,
                    params=query | ({"apikey": key} if key else {}),
                    headers={"User-Agent": f"loadkin/{loadkin.__version__}"},
                    timeout=self.settings.timeout_seconds,
                )
            except requests.RequestException as error:
                cause = "did not answer in time" if "timed out" in str(error) else "could not be reached"
                raise FetchError(f"it {cause}", is_outage=True) from None
        if not answer.ok:
            reason = _reason(answer)
            raise FetchError(
                f"it answered {answer.status_code}: {reason.replace(key, '***') if key else reason}",
                ends_run=answer.status_code == HTTPStatus.TOO_MANY_REQUESTS,
                is_outage=answer.status_code >= HTTPStatus.INTERNAL_SERVER_ERROR,
            )
        return answer


def _reason(answer: requests.Response) -> str:
    try:
        return str(answer.json()["reason"])[:200]
    except (ValueError, KeyError, TypeError):
        return str(answer.reason)


def _parse(answer: requests.Response) -> pd.DataFrame:
    try:
        hourly = answer.json()["hourly"]
        times = pd.to_datetime(pd.Index(hourly["time"], dtype="int64"), unit="s", utc=True)
        hours = pd.DataFrame({ours: hourly[theirs] for theirs, ours in _VARIABLES.items()}, times, dtype=float)
        # Open-Meteo's radiation is the mean of the hour before its stamp, and ours is of the hour after.
        hours["ghi_w_m2"] = hours.ghi_w_m2.reindex(times + HOUR).to_numpy()
    except (ValueError, KeyError, TypeError, OverflowError):
        raise FetchError("its answer was not Open-Meteo's hourly JSON") from None
    return hours.rename_axis("timestamp").reset_index()
