"""Which settings of each method are searched, and over what range."""

from optuna.distributions import FloatDistribution as Real
from optuna.distributions import IntDistribution as Whole

from loadkin.errors import SettingsError
from loadkin.settings import Settings
from loadkin.settings.overrides import section_of
from loadkin.tuning.swarm import Range

_RATE = Real(3e-4, 1e-2, log=True)
_DROPOUT = Real(0, 0.5)
_DOMAIN_WEIGHT = Real(0.01, 1, log=True)

SPACES: dict[str, dict[str, Range]] = {
    # Not its steps: they follow the amount of data, and a search would only find that more are better.
    "auto": {"learning_rate": Real(1e-3, 3e-2, log=True), "width": Whole(24, 128, log=True), "dropout": Real(0, 0.3)},
    "lightgbm": {
        "trees": Whole(50, 600, log=True),
        "learning_rate": Real(0.02, 0.3, log=True),
        "leaves": Whole(7, 255, log=True),
    },
    # Liu's table 1, less the number of epochs: a budget of steps takes its place.
    "tcn-bigru": {
        "hidden_size": Whole(1, 50),
        "kernel_size": Whole(3, 5),
        "dropout": _DROPOUT,
        "learning_rate": Real(1e-4, 1e-2, log=True),
        "batch_size": Whole(16, 32),
    },
    # The span of Dong's grid, but for the learning rates, which are ten times Dong's to suit a budget of steps.
    "quantile-seq2seq": {
        "hidden_size": Whole(10, 160, log=True),
        "encoder_layers": Whole(1, 5),
        "decoder_layers": Whole(1, 5),
        "dropout": Real(0.1, 0.5),
        "learning_rate": Real(1e-4, 1e-2, log=True),
        "batch_size": Whole(64, 256, log=True),
    },
    # The other papers give no ranges, so these lie around their sizes.
    "fusion-adversarial": {
        "hidden_size": Whole(16, 128, log=True),
        "dropout": _DROPOUT,
        "learning_rate": _RATE,
        "domain_weight": _DOMAIN_WEIGHT,
    },
    "kshape-datn": {
        "hidden_size": Whole(16, 128, log=True),
        "input_hours": Whole(24, 168, log=True),
        "learning_rate": _RATE,
        "domain_weight": _DOMAIN_WEIGHT,
    },
    "multi-energy-mmd": {"channels": Whole(8, 64, log=True), "learning_rate": _RATE, "domain_weight": _DOMAIN_WEIGHT},
}


def space_of(method: str, settings: Settings) -> dict[str, Range]:
    """Returns the search space without the fields that the user has set."""
    if method not in SPACES:
        raise SettingsError(
            f'"{method}" has no hyperparameters to search.\nName one of these with --method: {", ".join(SPACES)}.'
        )
    fixed = section_of(settings, method).model_fields_set
    if method == "auto" and settings.methods.auto.starter:
        fixed = fixed | {"width"}  # Any other would give up the starter.
    space = {name: span for name, span in SPACES[method].items() if name not in fixed}
    if not space:
        raise SettingsError(
            f"loadkin.toml sets every hyperparameter of {method}: {', '.join(SPACES[method])}.\n"
            "The search never overrides your values. Remove those that it should search."
        )
    return space
