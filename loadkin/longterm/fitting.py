"""Fits the long-term model. A series starts from its donors' mean profile, and corrects it as far as its data go.

Readings correct the shape of the week. Readings and bills alike then correct the weather sensitivity, the seasons,
the special days and the latest level. So a customer passes from bills to readings without a change of model.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from loadkin.events.baseline import known_mean, ratio
from loadkin.features.sensitivity import MIN_DAYS, changes, sensitivities
from loadkin.longterm.blocks import Block
from loadkin.longterm.clusters import DonorClusters
from loadkin.longterm.matching import donor_weights, steady_weights
from loadkin.longterm.profiles import NORMAL_SCORES, LoadProfiles
from loadkin.longterm.seasons import SUNDAY, YEAR_DAYS

# The donors count as so many days of the series' own data, for each thing that is learnt.
_WEEK_PRIOR_DAYS, _SEASON_PRIOR_DAYS, _NOISE_PRIOR_DAYS, _ANNUAL_PRIOR_DAYS = 1.5, 8.0, 14, 14
# A small departure from the donors' seasons is mostly chance, and they count as so many days against it. They count
# half as much against a departure of the second size, and hardly at all against the summer of a ski lift.
_CHANCE_PRIOR_DAYS, _CLEAR_SEASONS = 30, 0.2
_LATEST_PRIOR_DAYS = 4  # And the profile counts as so many of the latest days.
_WEEKDAY_PRIOR_DAYS = 4.0  # The mean day of its type counts as so many days of one weekday.
_SEASON_WIDTH_DAYS = 16
_HALF_LIFE_DAYS = 365
_RECENT_DAYS = 14  # A day this much older counts 1/e as much for the latest level.
_LASTING_SHARE, _FADING_DAYS = 0.45, 90  # So much of the latest level's departure stays, and the rest fades.
# A day whose residual is over this many times the mean counts less, lest one fault come back every year.
_OUTLIER = 2
_LEAST_SHAPE = 0.02  # Of the size. A bill is spread over every hour, also where donors use nothing.
_CLOSURE_PRIOR = 1.0  # What the donors or the list say of a special day counts as one such day of the series' own.
_CLOSURE_STD = 0.25  # Of the way from a working day to a Sunday.
# A few donors agree more than they should. With only one, its week and its seasons are taken to be this far out.
_LONE_WEEK_STD, _LONE_SEASON_STD = 0.3, 0.15
_MONTHLY_BILL_DAYS = 35
_WEDNESDAY = 2
_SCORE_LEVELS = np.array([NormalDist().cdf(score) for score in NORMAL_SCORES.tolist()])


@dataclass(frozen=True)
class Fit:
    """The arrays are [series, days, 24] in kWh unless they say otherwise."""

    block: Block
    profiles: LoadProfiles
    mean: np.ndarray
    noise: np.ndarray
    """The standard deviation of an hour, given the level of its month and the weather."""
    shape_std: np.ndarray
    """The standard deviation of the profile itself at that hour of the week."""
    unseen: np.ndarray
    """[series, days] from 0 to 1: how little of that season the series' own data show."""
    disagreement: np.ndarray
    """[series, days] the donors' standard deviation about the change of level from the days seen to that day."""
    last_seen: np.ndarray
    """[series] the place of the newest day with a reading or a bill; NaN if there is none."""
    past: np.ndarray
    """The readings, and where there are none the bills, spread over their hours."""
    has_donors: np.ndarray
    """[series] False where the profile that the series started from is a generic one."""

    def basis(self, row: int) -> str:
        """What the series' forecast rests on."""
        return "readings" if self.block.read_days[row] else "bills" if self.block.has_bills[row] else "annual_kwh"

    def profile_source(self, row: int) -> str:
        return "donors" if self.has_donors[row] else "generic"


def fit(
    block: Block, donors: LoadProfiles, match_on: tuple[str, ...] = (), clusters: DonorClusters | None = None
) -> Fit:
    weights = donor_weights(block, donors, match_on)
    # Steady donors give the better profile, but would understate the errors to expect.
    steady = steady_weights(block, donors, weights)
    errors, prior = (donors.mixed(chosen, block.series) for chosen in (weights, steady))
    if clusters:
        prior = clusters.reshaped(prior, donors, steady, block)
    prior = replace(prior, noise=errors.noise, tails=errors.tails, volatility=errors.volatility)
    profiles = replace(prior, slopes=np.nan_to_num(prior.slopes), closures=_closures(block, prior.closures))
    profiles = _with_week(block, profiles)
    load, size = _with_bills(block, _expected(block, profiles)[0])
    relative = load / (size[:, None, None] + np.float32(1e-9))
    seen = np.isfinite(relative) & block.ordinary
    profiles, has_sensitivity = _with_sensitivity(block, profiles, relative, seen)
    profiles, support = _with_seasons(block, profiles, relative, seen)
    profiles = _with_special_days(block, profiles, relative)
    expected, event_variance = _expected(block, profiles)
    residuals = np.where(seen, relative - expected, np.nan)
    profiles = _with_errors(block, profiles, expected, residuals)
    last_seen = np.where(seen.any(axis=(1, 2)), (seen.any(axis=2) * np.arange(seen.shape[1])).max(axis=1), np.nan)
    mean = expected + _latest_level(block, residuals, expected, last_seen)

    noise, shape_std = (
        by_type[:, block.weekend.astype(int)] * _noise_scale(mean)
        for by_type in (profiles.noise, np.sqrt(_shape_variance(block, donors, weights)))
    )
    size = _with_annual_figure(block, size, seen)[:, None, None]
    level = np.abs(profiles.year).mean(axis=(1, 2, 3)) + 1e-9
    knows_weather = has_sensitivity | np.isfinite(prior.slopes).all(axis=(1, 2))
    profiles = replace(
        profiles,
        size=size.ravel() * level,
        year=profiles.year / level[:, None, None, None],
        slopes=np.where(knows_weather[:, None, None], profiles.slopes / level[:, None, None], np.nan),
    )
    return Fit(
        block,
        profiles,
        np.clip(size * mean + block.covariate_effect, *block.bounds[..., None, None]),
        size * np.sqrt(noise**2 + event_variance),
        size * shape_std,
        _SEASON_PRIOR_DAYS / (support @ block.seasons.interpolation.T + _SEASON_PRIOR_DAYS),
        _disagreement(donors, weights, support) @ block.seasons.interpolation.T,
        last_seen,
        load + block.covariate_effect * np.isfinite(block.load),
        np.array([not donors.is_generic and (donors.series.meter_id != name).any() for name in block.series.meter_id]),
    )


def _expected(block: Block, profiles: LoadProfiles) -> tuple[np.ndarray, np.ndarray]:
    """The relative load of each day with its calendar and its known weather, and the variance that events add."""
    load, sunday = (block.seasons.on_dates(profiles.year, weekday) for weekday in (None, _day_off(block)))
    days, closures = block.special.index, profiles.closures[block.special.name].to_numpy(np.float32)
    load[:, days] += closures[..., None] * (sunday - load)[:, days]
    variance = np.zeros_like(load)
    variance[:, days] = (_CLOSURE_STD * (sunday - block.seasons.on_dates(profiles.year, _WEDNESDAY))[:, days]) ** 2
    if block.events.schedule:
        load, of_events = block.with_events(load, block.seasons.on_dates(profiles.year, _WEDNESDAY), sunday)
        variance += of_events
    if block.climate.known.any():
        load += (profiles.slopes.transpose(2, 0, 1) @ block.climate.departures.transpose(2, 1, 0)).transpose(1, 2, 0)
    return load, variance


def _day_off(block: Block) -> int:
    """The weekday that a holiday resembles: Sunday, or else the first day of the local weekend."""
    weekdays = block.seasons.weekday[block.weekend]
    return SUNDAY if SUNDAY in weekdays or not len(weekdays) else int(weekdays.min())


def _closures(block: Block, of_donors: pd.DataFrame) -> pd.DataFrame:
    listed = block.special.groupby("name").closure.max()
    return of_donors.reindex(columns=listed.index).fillna(listed)


def _smoothed(
    block: Block, residuals: np.ndarray, weights: np.ndarray, kernel: np.ndarray, prior: float | np.ndarray
) -> np.ndarray:
    """[series, points, 7, 24] the weighted mean residual of each day type, and then of each weekday about that."""
    sums, counts = (block.seasons.sums(values, kernel) for values in (np.nan_to_num(residuals) * weights, weights))
    is_off = np.isin(np.arange(7), block.seasons.weekday[block.weekend])
    alike = (is_off[:, None] == is_off).astype(np.float32)
    overall = sums.sum(axis=2, keepdims=True) / (counts.sum(axis=2, keepdims=True) + prior)
    by_type = overall + alike @ (sums - counts * overall) / (alike @ counts + prior / 2)
    return np.asarray(by_type + (sums - counts * by_type) / (counts + _WEEKDAY_PRIOR_DAYS + prior))


def _recency(block: Block) -> np.ndarray:
    age = (block.today - np.arange(len(block.weekend))).clip(min=0)
    return np.asarray(0.5 ** (age / _HALF_LIFE_DAYS), np.float32)


def _level(load: np.ndarray, expected: np.ndarray, block: Block) -> np.ndarray:
    """[series] the size at which the relative load `expected` matches the load that is known."""
    weights = np.isfinite(load) * _recency(block)[:, None]
    totals = ((np.abs(values) * weights).sum(axis=(1, 2)) for values in (np.nan_to_num(load), expected))
    return ratio(next(totals), np.maximum(next(totals), 5 * _LEAST_SHAPE * weights.sum(axis=(1, 2))))


def _with_week(block: Block, profiles: LoadProfiles) -> LoadProfiles:
    if not block.read_days.any():
        return profiles
    expected = _expected(block, profiles)[0]
    size = _level(block.load, expected, block)[:, None, None]
    # The correction is in proportion to the season's level, or a winter's would turn a summer's gas negative.
    season = np.abs(profiles.year).mean(axis=(2, 3)).clip(min=5 * _LEAST_SHAPE)
    on_dates = (season @ block.seasons.interpolation.T)[..., None]
    residuals = (block.load / (size + np.float32(1e-9)) - expected) / on_dates
    weights = (np.isfinite(residuals) & block.ordinary & (size > 0)) * on_dates / known_mean(on_dates, 1)[:, None]
    week = _smoothed(block, residuals, weights, _recency(block)[None], _WEEK_PRIOR_DAYS)
    return replace(profiles, year=profiles.year + week * season[..., None, None])


def _with_bills(block: Block, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spreads what each bill has beyond the readings in it over the hours that have none. Also gives the size."""
    load = block.load.copy()
    for row, periods in enumerate(block.periods):
        for start, end, kwh in periods:
            days = slice(int(start), int(end))
            hours, shape = load[row, days], expected[row, days].clip(min=_LEAST_SHAPE)
            unread = np.isnan(hours)
            if unread.mean() > 0.25:  # In a few hours, any rounding of the bill would loom large.
                hours[unread] = max(kwh - np.nansum(hours), 0) * shape[unread] / shape[unread].sum()
    return load, _level(load, expected, block)


def _with_annual_figure(block: Block, size: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The register's figure sets the size until readings or bills outweigh it, which they do within weeks."""
    annual_weight = np.exp(-seen.sum(axis=(1, 2)) / 24 / _ANNUAL_PRIOR_DAYS) * np.isfinite(block.annual_kwh)
    return np.asarray(size + annual_weight * (np.nan_to_num(block.annual_kwh) / (24 * YEAR_DAYS) - size), np.float32)


def _with_sensitivity(
    block: Block, profiles: LoadProfiles, relative: np.ndarray, seen: np.ndarray
) -> tuple[LoadProfiles, np.ndarray]:
    """Fits the weather sensitivity, and also marks the series whose own data were enough.

    Within a long bill, the load says nothing of the weather.
    """
    past, resolved = slice(block.today + 1), np.isfinite(block.load)
    for row, periods in enumerate(block.periods):
        resolved[row, periods[periods[:, 1] - periods[:, 0] == 1, 0].astype(int)] = True
    valid = (seen & resolved & block.climate.known)[:, past]
    if valid.sum(axis=(1, 2)).max() < 24 * MIN_DAYS:
        return profiles, np.zeros(len(valid), bool)
    residuals = np.nan_to_num(relative - _expected(block, profiles)[0])[:, past]
    lags = changes(residuals, valid, block.climate.departures[past], block.weekend[past])
    slopes, days = next(sensitivities(lags, [residuals.shape[1]]))
    enough = days >= MIN_DAYS
    return replace(profiles, slopes=profiles.slopes + (slopes * enough[:, None, None]).astype(np.float32)), enough


def _with_seasons(
    block: Block, profiles: LoadProfiles, relative: np.ndarray, seen: np.ndarray
) -> tuple[LoadProfiles, np.ndarray]:
    """Fits the seasons, and also gives [series, points] the days of data that each point of the year rests on."""
    residuals = np.where(seen, relative - _expected(block, profiles)[0], np.nan)
    kernel, weights = block.seasons.kernel(_SEASON_WIDTH_DAYS) * _recency(block), seen.astype(np.float32)
    first_pass = block.seasons.on_dates(_smoothed(block, residuals, weights, kernel, _SEASON_PRIOR_DAYS))
    limit = _OUTLIER * known_mean(np.abs(residuals - first_pass).mean(axis=2), 1)[:, None]
    weights *= np.nan_to_num(ratio(limit, np.abs(residuals - first_pass).mean(axis=2), 1), nan=1).clip(1e-3, 1)[
        ..., None
    ]
    departure = np.nan_to_num(known_mean(np.where(seen.any(axis=2), np.abs(first_pass.mean(axis=2)), np.nan), 1))
    prior = _CHANCE_PRIOR_DAYS / (1 + (departure[:, None, None, None] / _CLEAR_SEASONS) ** 3) + 1
    year = profiles.year + _smoothed(block, residuals, weights, kernel, prior)
    return replace(profiles, year=year), (seen.mean(axis=2, dtype=np.float32) * _resolution(block)) @ kernel.T


def _resolution(block: Block) -> np.ndarray:
    """[series, days] from 0 to 1: how well each day's data tell of its month. One bill for a year hardly does."""
    resolution = np.ones(block.load.shape[:2], np.float32)
    for row, periods in enumerate(block.periods):
        for start, end, _ in periods[periods[:, 1] - periods[:, 0] > _MONTHLY_BILL_DAYS].astype(int):
            resolution[row, start:end] = (_MONTHLY_BILL_DAYS / (end - start)) ** 2
    return np.maximum(resolution, np.isfinite(block.load).any(axis=2))


def _with_special_days(block: Block, profiles: LoadProfiles, relative: np.ndarray) -> LoadProfiles:
    """Regresses each special day's residual on the way from its weekday to a Sunday, by the day's name."""
    days, names = block.special.index, block.special.name.to_numpy()
    ordinary, sunday = (block.seasons.on_dates(profiles.year, day)[:, days] for day in (None, _day_off(block)))
    residuals, way = (relative - _expected(block, profiles)[0])[:, days], sunday - ordinary
    way = way * (np.isfinite(residuals) & np.isfinite(block.load[:, days]))
    of_name = (names[:, None] == profiles.closures.columns.to_numpy()).astype(np.float32)
    products, squares = ((values * way).sum(axis=2) @ of_name for values in (np.nan_to_num(residuals), way))
    usual = np.square(sunday - ordinary).sum(axis=2).mean(axis=1, keepdims=True) if len(days) else 0
    closures = profiles.closures + products / (squares + _CLOSURE_PRIOR * usual + 0.05)
    return replace(profiles, closures=closures.clip(-0.5, 2))


def _noise_scale(load: np.ndarray) -> np.ndarray:
    """[series, days, 1]. Noise grows with the level of the week, so gas is surer in summer than in winter."""
    weekly = pd.DataFrame(np.abs(load).mean(axis=2).T).rolling(7, center=True, min_periods=1).mean()
    return np.asarray(0.25 + 0.75 * weekly.to_numpy(np.float32).T[..., None])


def _with_errors(block: Block, profiles: LoadProfiles, expected: np.ndarray, residuals: np.ndarray) -> LoadProfiles:
    """Learns the size and the shape of the noise from measured hours, and the volatility of the level."""
    scaled = np.where(np.isfinite(block.load), residuals, np.nan) / _noise_scale(expected)
    by_type = [scaled[:, block.weekend == is_off] for is_off in (False, True)]
    squares, days = (
        np.stack([np.nansum(values(residuals), axis=1) for residuals in by_type], axis=1)
        for values in (np.square, np.isfinite)
    )
    noise = np.sqrt(
        (squares + _NOISE_PRIOR_DAYS / 2 * profiles.noise**2) / ((days - 1).clip(0) + _NOISE_PRIOR_DAYS / 2)
    )
    noise, tails = noise.astype(np.float32), profiles.tails.copy()
    for row, standard in enumerate(scaled / (noise[:, block.weekend.astype(int)] + 1e-9)):
        ordered = np.sort(standard[np.isfinite(standard)])
        if len(ordered) and ordered.std() > 0:
            measured = (ordered[(_SCORE_LEVELS * len(ordered)).astype(int)] - ordered.mean()) / ordered.std()
            tails[row] += len(ordered) / (len(ordered) + 48 * _NOISE_PRIOR_DAYS) * (measured - tails[row])
    weeks = known_mean(scaled[:, : scaled.shape[1] // 7 * 7].reshape(len(scaled), -1, 7 * 24), 2)
    counted = (np.isfinite(weeks).sum(axis=1) - 4).clip(min=0)  # The profile itself follows the first few.
    measured = np.nan_to_num(known_mean(np.abs(weeks), 1))
    volatility = profiles.volatility + counted / (counted + 12) * (measured - profiles.volatility)
    return replace(profiles, noise=noise, tails=tails, volatility=volatility.astype(np.float32))


def _latest_level(block: Block, residuals: np.ndarray, expected: np.ndarray, last_seen: np.ndarray) -> np.ndarray:
    """How the latest days differ from the profile, fading with the time since."""
    since = (np.arange(residuals.shape[1]) - np.nan_to_num(last_seen)[:, None]).astype(np.float32)
    weights = np.exp(since.clip(-50 * _RECENT_DAYS, 0) / _RECENT_DAYS)[..., None] * np.isfinite(residuals)
    scale = _noise_scale(expected)
    latest = _smoothed(
        block, residuals / scale, weights, np.ones((1, residuals.shape[1]), np.float32), _LATEST_PRIOR_DAYS
    )
    share = _LASTING_SHARE + (1 - _LASTING_SHARE) * np.exp(-since.clip(min=0) / _FADING_DAYS)
    return np.asarray(latest[:, 0, block.seasons.weekday] * scale * share[..., None])


def _shape_variance(block: Block, donors: LoadProfiles, weights: np.ndarray) -> np.ndarray:
    """[series, 2, 24] how far the donors' weeks differ, as far as readings have not settled the series' own."""
    weeks = donors.year.mean(axis=1)
    variance = (np.tensordot(weights, weeks**2, 1) - np.tensordot(weights, weeks, 1) ** 2).clip(min=0)
    variance = variance[:, [_WEDNESDAY, _day_off(block)]] + _LONE_WEEK_STD**2 * (weights**2).sum(axis=1)[:, None, None]
    return np.asarray(variance / (1 + block.read_days[:, None, None] / 2), np.float32)


def _disagreement(donors: LoadProfiles, weights: np.ndarray, support: np.ndarray) -> np.ndarray:
    """[series, points] as in `Fit`."""
    levels = np.log(np.abs(donors.year).mean(axis=(2, 3)) + 0.1)  # [donors, points]
    seen = (support + 1e-6) / (support + 1e-6).sum(axis=1, keepdims=True)
    change = levels - (seen @ levels.T)[..., None]  # [series, donors, points]
    mean = (weights[..., None] * change).sum(axis=1, keepdims=True)
    return np.asarray(
        np.sqrt(
            (weights[..., None] * (change - mean) ** 2).sum(axis=1)
            + _LONE_SEASON_STD**2 * (weights**2).sum(axis=1, keepdims=True)
        )
    )
