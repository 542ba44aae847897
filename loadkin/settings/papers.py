"""Settings of the five published methods. Sizes default to the paper's, where it gives them."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from loadkin.settings.section import Section
from loadkin.times import MAX_INPUT_HOURS

DomainLossName = Literal["none", "dan", "coral", "dann", "wdgrl"]

Count = Annotated[int, Field(ge=1)]
Steps = Annotated[int, Field(ge=0)]
BatchSize = Annotated[int, Field(ge=4)]
Rate = Annotated[float, Field(gt=0, le=1)]
Weight = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Dropout = Annotated[float, Field(ge=0, lt=1)]
InputHours = Annotated[int, Field(ge=1, le=MAX_INPUT_HOURS)]


class PaperMethodSettings(Section):
    """The settings that all five methods have. Each gives its own defaults."""

    from_profile: bool
    steps: Steps
    full_budget: bool
    batch_size: BatchSize
    learning_rate: Rate
    domain_loss: DomainLossName
    domain_weight: Weight

    @property
    def trains(self) -> bool:
        return self.full_budget or self.steps > 0

    @model_validator(mode="after")
    def _refuse_an_untrained_network(self) -> Self:
        if not (self.trains or self.from_profile):
            raise ValueError("with from_profile = false, nothing but the network forecasts. Set steps to 1 or more.")
        return self


class FusionAdversarialSettings(PaperMethodSettings):
    from_profile: bool = True
    """Correct the starting profile. If false, the network forecasts the load itself, as in the paper."""
    steps: Steps = 500
    """Training steps for one target. With 0, the starting profile serves alone."""
    full_budget: bool = False
    """Train for the paper's 50 epochs, whatever `steps` says."""
    batch_size: BatchSize = 32
    """Windows from each of source and target in a training step."""
    learning_rate: Rate = 0.01
    """Adam's rate, before annealing."""
    domain_loss: DomainLossName = "dann"
    """`dann` comes with the paper's fusion and entropy weights; `none` is plain fine-tuning."""
    domain_weight: Weight = 0.1
    """The weight of the domain loss beside the forecasting loss."""
    input_hours: InputHours = 24
    """Hours that the network looks back."""
    hidden_size: Count = 64
    """Channels of each convolution, and units of each BiLSTM layer."""
    dropout: Dropout = 0.5
    """The dropout between the BiLSTM layers."""


class TcnBigruSettings(PaperMethodSettings):
    from_profile: bool = True
    """Correct the starting profile. If false, the network forecasts the load itself, as in the paper."""
    steps: Steps = 600
    """Training steps on one target; its sources get 60% as many. With 0, the starting profile serves alone."""
    full_budget: bool = False
    """Train for the paper's 121 epochs, whatever `steps` says."""
    batch_size: BatchSize = 20
    """Windows in a training step."""
    learning_rate: Rate = 0.001
    """Adam's highest rate."""
    domain_loss: DomainLossName = "none"
    """`none` trains on the sources and then on the target, as the paper does."""
    domain_weight: Weight = 0.1
    """The weight of the domain loss beside the forecasting loss."""
    input_hours: InputHours = 10
    """Hours that the network looks back."""
    hidden_size: Count = 31
    """Units of each BiGRU layer."""
    kernel_size: Count = 4
    """The kernel size of the shorter TCN branch; the longer has 7."""
    dropout: Dropout = 0.01
    """The dropout after each BiGRU layer."""


class MultiEnergyMmdSettings(PaperMethodSettings):
    from_profile: bool = True
    """Correct the starting profile. If false, the network forecasts the load itself, as in the paper."""
    steps: Steps = 500
    """Training steps for one meter, all its carriers together. With 0, the starting profile serves alone."""
    full_budget: bool = False
    """Train for the paper's 200 epochs, whatever `steps` says."""
    batch_size: BatchSize = 32
    """Hours in a training step, each with a map for every carrier."""
    learning_rate: Rate = 0.001
    """Adam's highest rate. At the paper's 0.01, a short training may learn nothing."""
    domain_loss: DomainLossName = "dan"
    """The loss between each pair of carriers. `dan` is the paper's MMD."""
    domain_weight: Weight = 0.25
    """The weight of the domain loss, shared out among the pairs of carriers."""
    channels: Count = 32
    """Channels of each convolution."""


class QuantileSeq2seqSettings(PaperMethodSettings):
    from_profile: bool = True
    """Correct the starting profile. If false, the network forecasts the load itself, as in the paper."""
    steps: Steps = 500
    """Training steps for one target. With 0, the starting profile serves alone."""
    full_budget: bool = False
    """Train for the paper's 10,000 epochs or until 50 bring no gain, whatever `steps` says."""
    batch_size: BatchSize = 64
    """Windows in a training step, of source and target together."""
    learning_rate: Rate = 0.003
    """Adam's highest rate. The paper's 0.0001 needs its full budget."""
    domain_loss: DomainLossName = "dann"
    """`dann` is the paper's gradient reversal; `none` is plain fine-tuning."""
    domain_weight: Weight = 0.1
    """The weight of the domain loss beside the quantile loss."""
    input_hours: InputHours = 24
    """Hours that the network looks back."""
    hidden_size: Count = 40
    """Units of each LSTM layer."""
    encoder_layers: Count = 2
    """LSTM layers of the encoder."""
    decoder_layers: Count = 2
    """LSTM layers of the decoder."""
    dropout: Dropout = 0.2
    """The dropout after the encoder and the decoder."""


class KshapeDatnSettings(PaperMethodSettings):
    from_profile: bool = True
    """Correct the starting profile. If false, the network forecasts the load itself, as in the paper."""
    steps: Steps = 1000
    """Training steps for one target. With 0, the starting profile serves alone."""
    full_budget: bool = False
    """Train for 200 epochs, whatever `steps` says. The paper gives no budget."""
    batch_size: BatchSize = 64
    """Windows in a training step, of source and target together."""
    learning_rate: Rate = 0.005
    """Adam's highest rate."""
    domain_loss: DomainLossName = "dann"
    """`dann` is the paper's LSTM classifier behind gradient reversal; `none` is plain fine-tuning."""
    domain_weight: Weight = 0.1
    """The weight of the domain loss beside the forecasting loss."""
    input_hours: InputHours = 24
    """Hours that the network looks back."""
    hidden_size: Count = 64
    """Units of each LSTM."""


class PaperSettings(Section):
    fusion_adversarial: FusionAdversarialSettings = FusionAdversarialSettings()
    """Huang and Yin 2022."""
    tcn_bigru: TcnBigruSettings = TcnBigruSettings()
    """Liu et al. 2026."""
    multi_energy_mmd: MultiEnergyMmdSettings = MultiEnergyMmdSettings()
    """He et al. 2021."""
    quantile_seq2seq: QuantileSeq2seqSettings = QuantileSeq2seqSettings()
    """Dong et al. 2024."""
    kshape_datn: KshapeDatnSettings = KshapeDatnSettings()
    """Zhu et al. 2024."""
