"""How the files beside this one were made, from simulated load: `python -m tests.model_v1.make_models`.

They stand for the models that users have saved. Once a release has written this format, never make them again: a later
release must load them as they are.
"""

import sys
from pathlib import Path

import pandas as pd

import loadkin
from loadkin.api.model_files import FORMAT_VERSION
from tests.api.scaled import Scaled, long_frame
from tests.portfolios import begin_on, simulated_history

HERE = Path(__file__).parent
AS_OF = "2024-01-31"


def main():
    if FORMAT_VERSION != 1:
        sys.exit("This release does not write version 1.")
    history = simulated_history(meters=5, days=32)
    begin_on(history, 4, 26)
    readings = long_frame(history).astype({"kwh": "float32"})
    weather = history.weather.rename(columns={"interval_start": "timestamp"})[["timestamp", "air_temperature_c"]]
    register = pd.DataFrame({"meter_id": ["m0", "m1", "m2", "m3"], "kind": ["office", "home"] * 2})
    calendar = pd.DataFrame(
        {"start": ["2024-01-17", AS_OF], "end": ["2024-01-17", AS_OF], "event": "Closed", "kind": "office"}
    )
    given = {"weather": weather, "meters": register, "calendar": calendar, "timezone": "Europe/London", "country": "GB"}
    settings = {"methods": {"lightgbm": {"trees": 3}}, "forecast": {"horizon_hours": 12}}
    # One known meter and one new one, whose donors must come from the file.
    passed, forecasts = readings[readings.meter_id.isin(["m0", "m4"])], []
    for name, method in (("lightgbm", "lightgbm"), ("adapted", Scaled())):
        model = loadkin.fit(readings[readings.meter_id != "m4"], **given, as_of=AS_OF, method=method, settings=settings)
        model.save(HERE / f"{name}.model")
        forecasts.append(model.predict(passed, weather=weather, as_of=AS_OF).assign(file=name))
    for name, rows in (("readings", passed), ("weather", weather), ("forecasts", pd.concat(forecasts))):
        rows.to_parquet(HERE / f"{name}.parquet", index=False)


if __name__ == "__main__":
    main()
