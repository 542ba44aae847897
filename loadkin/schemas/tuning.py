"""The tables of the hyperparameter search."""

from loadkin.schemas.table import COUNT, REAL, TEXT, TIME, Column, Table

TUNING_TRIALS = Table(
    "tuning_trials",
    "Every trial of every search for a method's settings. One part a search.",
    (
        Column("method", TEXT, "The method whose hyperparameters were searched."),
        Column("searcher", TEXT, "`dms-pso`, `pso`, `genetic` or `random`."),
        Column("data_end", TIME, "No reading from this time on was seen."),
        Column("trial", COUNT, "Its place in the search. Trial 0 has the untuned settings."),
        Column("settings", TEXT, "The values tried, as a JSON object."),
        Column("loss_pct", REAL, "Pinball loss on the held-out week, as a share of load; null if the trial failed."),
        Column("seconds", REAL, "How long it took."),
        Column("note", TEXT, "Why it failed, or why its fine-tuning was not used."),
    ),
    source=True,
)
