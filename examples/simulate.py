"""Writes the small simulated portfolio that the guides use into the folder `sample`.

It has nine weeks of half-hourly readings, which end at 10:00 on Monday 3 March 2025.
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path("sample")
END = pd.Timestamp("2025-03-03 10:00", tz="Europe/London")
DAY = pd.Timedelta(days=1)

rng = np.random.default_rng(0)
times = pd.date_range("2024-12-30", "2025-03-08", freq="30min", tz=END.tz, inclusive="left")
day_number = np.arange(len(times)) // 48
hour = times.hour.to_numpy() + times.minute.to_numpy() / 60
working_day = (times.day_of_week < 5) & (times.strftime("%m-%d") != "01-01")
office_hours = working_day & (hour >= 8) & (hour < 18)
shop_hours = (hour >= 9) & (hour < 20)
half_term = (times >= "2025-02-17") & (times < "2025-02-22")

temperature = 6 + 4 * np.sin(np.arange(len(times)) / 70) - 2 * np.cos((hour - 3) / 24 * 2 * np.pi)
heating = 1 + 0.03 * (15 - temperature)
planned_output = rng.integers(0, 10, day_number[-1] + 1)[day_number]

power_kw = {
    "office-1": 10 * (1 + 2 * office_hours) * heating,
    "office-2": 16 * (1 + 2 * office_hours) * heating,
    "new-office": np.where(times >= END - 5 * DAY, 12 * (1 + 2 * office_hours) * heating, np.nan),
    "school": 8 * (1 + 3 * (office_hours & ~half_term)) * heating,
    "shop-1": 6 * (1 + shop_hours) * heating,
    # This shop has used 60% too much for five days.
    "shop-2": 9 * (1 + shop_hours) * heating * np.where(times >= END - 5 * DAY, 1.6, 1),
    "factory": 40 + 5.0 * planned_output,
}
kwh = (pd.DataFrame(power_kw, index=times) / 2 * rng.normal(1, 0.05, (len(times), len(power_kw))))[times < END]
kwh.loc[END - DAY / 2 :, "office-2"] = 0  # This meter has sent zeros for twelve hours.
readings = kwh.rename_axis("timestamp").melt(var_name="meter_id", value_name="kwh", ignore_index=False).dropna()

meters = pd.DataFrame({"meter_id": list(power_kw), "timezone": "Europe/London", "country": "GB", "subdivision": "ENG"})
meters["kind"] = ["office", "office", "office", "school", "shop", "shop", "factory"]
meters["limit_kw"] = meters.meter_id.map({"office-1": 42})

weather = pd.DataFrame({"site_id": "town", "timestamp": times, "air_temperature_c": temperature})[::2]
weather.loc[weather.timestamp >= END, "issued_at"] = END.isoformat()

months = pd.period_range("2024-03", "2025-02", freq="M")
monthly_kwh = 3000 + 600 * np.cos((months.month.to_numpy() - 1) / 12 * 2 * np.pi)

tables = {
    "readings": readings.reset_index(),
    "meters": meters,
    "weather": weather,
    "plan": pd.DataFrame({"timestamp": times, "meter_id": "factory", "planned_output": planned_output})[::48],
    "calendar": pd.DataFrame(
        [("2025-02-17", "2025-02-21", "Closed", "school"), ("2025-03-04", "2025-03-04", "Closed", "school")],
        columns=["start", "end", "event", "meter_id"],
    ),
    "bills": pd.DataFrame(
        {"meter_id": "cafe", "start": months.start_time.date, "end": months.end_time.date, "kwh": monthly_kwh}
    ),
    # As a utility's portal might give it: local times with no zone, and power in place of energy.
    "download": pd.DataFrame({"Date": kwh.index.strftime("%d/%m/%Y %H:%M"), "Demand (kW)": 2 * kwh["shop-1"]}),
}
FOLDER.mkdir(exist_ok=True)
for name, table in tables.items():
    table.to_csv(FOLDER / f"{name}.csv", index=False, float_format="%.2f")
print(f"Wrote {len(tables)} files of simulated data into {FOLDER}/.")
print("The meters office-2 and shop-2 have planted faults, so expect warnings about them.")
