"""Settings of the forecasting methods."""

from pydantic import Field

from loadkin.settings.papers import PaperSettings
from loadkin.settings.section import Section


class AutoSettings(Section):
    starter: bool = True
    """Whether to start from the pretrained starter model. If not, `auto` trains from scratch, which takes minutes."""
    steps: int | None = Field(default=None, ge=0)
    """Training steps of the shared model in all. Unset, they follow the amount of data; 0 skips fine-tuning."""
    learning_rate: float = Field(default=0.014, gt=0, le=0.1)
    """The highest learning rate. Fine-tuning the starter uses about a third of it."""
    width: int = Field(default=64, ge=8, le=1024)
    """The network's features for each hour. With any width but the starter's, it trains from scratch."""
    dropout: float | None = Field(default=None, ge=0, lt=1)
    """The dropout on the network's summary of the past. Unset, it follows the amount of data."""
    neighbours: bool = True
    """Whether the network uses each meter's donors."""


class ChronosSettings(Section):
    model: str = Field(default="amazon/chronos-2", min_length=1)
    """A name on the Hugging Face Hub, or a folder. Only the default and `amazon/chronos-bolt-small` are tested."""


class LightGbmSettings(Section):
    trees: int = Field(default=300, ge=1)
    """Boosting rounds."""
    learning_rate: float = Field(default=0.08, gt=0, le=1)
    """Shrinkage of each tree."""
    leaves: int = Field(default=63, ge=2, le=4096)
    """Leaves of each tree."""


class MethodSettings(PaperSettings):
    auto: AutoSettings = AutoSettings()
    """The default method."""
    chronos: ChronosSettings = ChronosSettings()
    """The foundation model of `chronos` and `ensemble`."""
    lightgbm: LightGbmSettings = LightGbmSettings()
    """Boosted trees over the portfolio."""
