"""Bills, daily readings and register readings, as people have them."""

from datetime import date

import pytest

import loadkin


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "shop.csv").write_text(text)
        return loadkin.read(tmp_path / "shop.csv", **options)

    return read_text


def periods(bills):
    return [(f"{row.start:%m-%d}", f"{row.end:%m-%d}", round(row.kwh, 1)) for row in bills.itertuples()]


JANUARY_AND_FEBRUARY = [("01-01", "01-31", 310), ("02-01", "02-29", 290)]
LAYOUTS = {
    "plain": "meter_id,start,end,kwh\nshop,2024-01-01,2024-01-31,310\nshop,2024-02-01,2024-02-29,290",
    "shared dates": "From,To,Usage (MWh),Cost\n01/01/2024,01/02/2024,0.31,90\n"
    "01/02/2024,01/03/2024,0.29,80\n13/03/2024,,,",
    "german": "Zählpunkt;von;bis;Verbrauch [kWh]\nshop;01.01.2024;31.01.2024;310,0\nshop;01.02.2024;29.02.2024;290,0",
    "months": "Month,kWh\nJan 2024,310\nFeb 2024,290",
    "month ends": "date,kwh\n2024-01-31,310\n2024-02-29,290",
    "tariffs": "Start,End,Day kWh,Night kWh,Max demand kW\n"
    "2024-01-01,2024-01-31,300,10,4\n2024-02-01,2024-02-29,200,90,5",
    "a row a rate": "Start,End,Rate,kWh\n2024-01-01,2024-01-31,Day,300\n2024-01-01,2024-01-31,Night,10\n"
    "2024-02-01,2024-02-29,Day,200\n2024-02-01,2024-02-29,Night,90",
    "register": "Reading date,Meter reading (kWh)\n2024-01-01,5000\n2024-02-01,5310\n2024-03-01,5600",
    "two readings a row": "Start,End,Previous reading kWh,Current reading kWh\n"
    "2024-01-01,2024-01-31,5000,5310\n2024-02-01,2024-02-29,5310,5600",
    "a multiplier": "Start,End,Previous reading kWh,Current reading kWh,Meter multiplier\n"
    "2024-01-01,2024-01-31,500,531,10\n2024-02-01,2024-02-29,531,560,10",
    "a multiplier that is in the usage": "Start,End,Multiplier,Usage kWh\n"
    "2024-01-01,2024-01-31,10,310\n2024-02-01,2024-02-29,10,290",
    "daily means": "Start,End,Average daily kWh\n2024-01-01,2024-01-31,10\n2024-02-01,2024-02-29,10",
    "with words": "Meter ID,Description,Start date,End date,Consumption,Unit\n"
    "shop,January bill,2024-01-01,2024-01-31,310,kWh\nshop,February bill,2024-02-01,2024-02-29,0.29,MWh",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_two_months(read, layout):
    bills = read(LAYOUTS[layout])
    assert periods(bills) == JANUARY_AND_FEBRUARY
    assert set(zip(bills.meter_id, bills.carrier, strict=True)) == {("shop", "electricity")}


def test_daily_gas_in_cubic_metres_needs_its_calorific_value(read):
    text = "Date,Gas (m³)\n2024-01-01,10\n2024-01-02,8\n2024-01-04,9\n2024-01-05,2"
    with pytest.raises(loadkin.LoadkinError, match="kwh_per_m3"):
        read(text)
    bills = read(text, kwh_per_m3=11)
    assert periods(bills)[1:3] == [("01-02", "01-02", 88), ("01-04", "01-04", 99)]
    assert set(bills.carrier) == {"gas"}
    assert "shop: Its bills leave out 1 day, the first on 3 Jan 2024." in bills.attrs["assumptions"]


def test_an_estimated_reading_gives_way_to_the_actual_one_after_it(read):
    rows = "2024-01-01,5000,A\n2024-02-01,5700,E\n2024-03-01,5600,A\n2024-04-01,5900,E"
    bills = read(f"Date,Reading (kWh),Read type\n{rows}")
    assert periods(bills) == [("01-01", "02-29", 600), ("03-01", "03-31", 300)]
    assert bills.estimated.tolist() == [False, True]


def test_a_reversed_bill_is_cancelled_and_an_overlap_is_reported(read):
    rows = "2024-01-01,2024-01-31,900\n2024-01-01,2024-01-31,-900\n2024-01-01,2024-01-31,310\n2024-01-29,2024-02-29,290"
    bills = read(f"start,end,kwh\n{rows}")
    assert bills.kwh.tolist() == [310, 290]
    assert any("overlap on 3 days, the first on 29 Jan 2024" in text for text in bills.attrs["assumptions"])


def test_daily_readings_with_a_column_a_meter(read):
    bills = read("date,North (kWh),South (kWh)\n2024-01-01,10,20\n2024-01-02,8,30\n2024-01-03,9,25")
    assert sorted(bills.groupby("meter_id").kwh.sum()) == [27, 75]
    assert bills.end.max() == date(2024, 1, 3)


def test_values_that_only_climb_are_asked_about(read):
    with pytest.raises(loadkin.LoadkinError, match="cumulative"):
        read("date,kwh\n2024-09-01,100\n2024-10-01,200\n2024-11-01,350")
