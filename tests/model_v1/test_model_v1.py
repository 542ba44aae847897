"""A model that was saved in format version 1 loads, and forecasts what it did then."""

import pandas as pd
import pytest

import loadkin
from tests.api.scaled import Scaled
from tests.model_v1.make_models import AS_OF, HERE


@pytest.mark.parametrize(("name", "method"), [("lightgbm", None), ("adapted", Scaled())])
def test_a_saved_model_forecasts_a_known_and_a_new_meter_as_it_did(name, method):
    readings, weather, then = (
        pd.read_parquet(HERE / f"{stem}.parquet") for stem in ("readings", "weather", "forecasts")
    )
    then = then[then.file == name].drop(columns="file").reset_index(drop=True)
    forecast = loadkin.load(HERE / f"{name}.model", method=method).predict(readings, weather=weather, as_of=AS_OF)
    assert set(then.meter_id) == {"m0", "m4"} and "profile" not in set(then.method)
    pd.testing.assert_frame_equal(forecast[then.columns], then, rtol=1e-4)
