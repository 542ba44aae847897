"""The register's columns, for rows of `meters`."""

import json
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from loadkin.schemas.source import REGISTER_FIELDS


def register_columns(meters: pd.DataFrame) -> pd.DataFrame:
    """Returns the register's columns as text, a row for each of the meters' rows.

    A column that no meter has a value in is left out.
    """
    labels = pd.DataFrame([json.loads(text) for text in meters.labels.fillna("{}")], index=range(len(meters)))
    fields = meters[["meter_id", *REGISTER_FIELDS]].reset_index(drop=True)
    return (
        pd.concat([fields, labels.drop(columns=fields.columns, errors="ignore")], axis=1)
        .astype("string")
        .dropna(axis=1, how="all")
    )


def register_column(columns: pd.DataFrame, name: str) -> pd.Series | None:
    """`Limit (kW)` is `limit_kw`, and two register files may each spell it their own way."""
    matches = columns[[title for title in columns if plain_title(title) == plain_title(name)]]
    return matches.bfill(axis=1).iloc[:, 0] if matches.shape[1] else None


def plain_title(title: str) -> str:
    return re.sub(r"[\W_]+", "", title).casefold()


def value_codes(meters: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """[meters, names] numbers that are equal where the values are, whatever their case. A blank is -1."""
    codes = np.full((len(meters), len(names)), -1)
    columns = register_columns(meters) if names else pd.DataFrame()
    for number, name in enumerate(names):
        if (values := register_column(columns, name)) is not None:
            codes[:, number] = values.str.strip().str.casefold().factorize()[0]
    return codes


def count_mismatches(targets: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """Counts, from two broadcast arrays of `value_codes`, the columns in which a donor lacks the value that a target
    has.
    """
    return np.asarray(((targets != donors) & (targets >= 0)).sum(axis=-1))


def mismatches(targets: pd.DataFrame, donors: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """[targets, donors] as `count_mismatches`, from rows of `meters`."""
    columns = ["meter_id", *REGISTER_FIELDS, "labels"]
    codes = value_codes(pd.concat([targets[columns], donors[columns]]), names)
    return count_mismatches(codes[: len(targets), None], codes[len(targets) :])
