"""What a training config may say. Paths are relative to the working directory."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from formats.config_file import Settings
from formats.errors import UsageError
from model.core.spec import Device, LevelRule

Output = Literal[
    "draft_onset",
    "onset",
    "offset",
    "frame",
    "velocity",
    "dynamics",
    "touch",
    "pedal_onset",
    "pedal_offset",
    "pedal_frame",
]
Share = Annotated[float, Field(ge=0, le=1)]


class RenderedData(Settings):
    """MIDI played on sampled and synthetic pianos."""

    kind: Literal["rendered"]
    weight: PositiveFloat = 1
    dataset: str
    split: str = "train"
    pianos: str | None = None
    soundfonts: tuple[str, ...] = ()
    additive_share: Share = 0.15
    dense_share: Share = 0
    """This share of the clips is the busier of two random excerpts."""
    noises: str | None = None
    """A folder of recorded pedal and key noises, heard in half of the clips in place of synthetic ones."""
    velocity_spread: NonNegativeFloat = 0
    """Whole pieces are played harder or softer, by a draw with this standard deviation in steps."""


class RecordedData(Settings):
    """Recordings with aligned MIDI."""

    kind: Literal["recorded"]
    weight: PositiveFloat = 1
    dataset: str
    split: str = "train"
    pattern: str = "*"
    exclude: tuple[str, ...] = ()
    """Patterns of MIDI file names to hold out."""
    where: str | None = None
    """If the dataset is a corpus, a SQL condition on its metadata."""
    augment: bool = False
    overlay_share: Share = 0
    near_pedal: bool = False
    """Each clip is cut around a pedal press, for recordings in which those are rare."""


class TargetSettings(Settings):
    style: Literal["regression", "binary"] = "regression"
    sharpness: PositiveInt = 5
    """The paper's J, in frames."""
    label_shift_s: NonNegativeFloat = 0
    """Each onset and offset moves by a uniform draw within this, either way."""
    velocity_reach: NonNegativeInt = 0
    """Frames either side of an onset that also learn its velocity."""


class OptimiserSettings(Settings):
    name: Literal["adam", "muon"] = "adam"
    learning_rate: PositiveFloat = 5e-4
    weight_decay: NonNegativeFloat = 0
    warmup_steps: NonNegativeInt = 0
    decay_every: PositiveInt | None = None
    decay_factor: Share = 0.9
    cooldown_share: Share = 0
    """The last share of the steps, over which the rate falls linearly to zero."""
    clip_norm: PositiveFloat | None = None
    average_steps: NonNegativeInt = 0
    """The saved weights are a moving average over about this many steps."""


class AdversarialSettings(Settings):
    """A discriminator judges the onset and frame rolls. It is kept in the checkpoint, and not in the weights."""

    loss: Literal["cross_entropy", "least_squares"] = "cross_entropy"
    own_loss_weight: PositiveFloat = 100
    """How many times the transcriber's own loss counts against the adversarial one."""
    learning_rate: PositiveFloat = 1e-4
    mixup: NonNegativeFloat = 0
    """The parameter of the beta distribution by which true and predicted rolls are mixed; 0 for none."""


class ValidationSettings(Settings):
    dataset: str
    split: str = "validation"
    patterns: tuple[str, ...] = ("*",)
    where: str | None = None
    every: PositiveInt = 5000
    pieces: PositiveInt = 20
    seconds: PositiveFloat = 60
    """Only this much of the start of each piece is scored."""


class TrainingConfig(Settings):
    output: str
    """The folder for the weights, the checkpoint and the log."""
    network: Literal["compact", "paper_note", "paper_pedal", "liang"]
    network_options: dict[str, Any] = {}
    init_from: str | None = None
    """A model's name or path to fine-tune."""
    data: Annotated[
        tuple[Annotated[RenderedData | RecordedData, Field(discriminator="kind")], ...], Field(min_length=1)
    ]
    rooms: str | None = None
    clip_s: PositiveFloat = 10
    batch_size: PositiveInt = 12
    batch_parts: PositiveInt = 1
    """The batch is cut into this many parts, each on a core of its own. For the compact network on a CPU."""
    steps: PositiveInt
    """The step at which training ends."""
    targets: TargetSettings = TargetSettings()
    loss_weights: dict[Output, NonNegativeFloat] = {}
    optimiser: OptimiserSettings = OptimiserSettings()
    adversarial: AdversarialSettings | None = None
    decoding: dict[str, Any] = {}
    level_rule: LevelRule | None = None
    """How the compact network's input is levelled. By default, as for `init_from`."""
    correct_tuning: bool | None = None
    """The saved model's own value of this setting. By default, as for `init_from`."""
    stopped_within_s: NonNegativeFloat | None = None
    """See `ModelSpec`. By default, as for `init_from`."""
    validation: ValidationSettings | None = None
    checkpoint_every: PositiveInt = 200
    seed: NonNegativeInt = 0
    device: Device = "auto"
    precision: Literal["float32", "bfloat16"] = "float32"
    """Of the forward pass, where the hardware has it. The weights stay in float32."""
    threads: PositiveInt | None = None
    loader_workers: NonNegativeInt = 0

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.batch_size % self.batch_parts:
            raise ValueError("batch_size must be a multiple of batch_parts")
        if self.batch_parts > 1 and self.network != "compact":
            raise ValueError("batch_parts must be 1 for the paper's networks, which normalise over the whole batch")
        if self.adversarial and (self.batch_parts > 1 or self.network in ("paper_pedal", "liang")):
            raise ValueError("adversarial needs a network that gives notes, and batch_parts of 1")
        return self

    def on_dataset(self, dataset: str, where: str | None = None) -> Self:
        if where and self.data[0].kind != "recorded":
            raise UsageError("--where needs a config whose first data source is `recorded`, such as from_corpus.yaml.")
        change = {"dataset": dataset} | ({"where": where} if where else {})
        validation = self.validation.model_copy(update=change) if self.validation else None
        return self.model_copy(
            update={"data": (self.data[0].model_copy(update=change), *self.data[1:]), "validation": validation}
        )
