"""The keys of a training config. Paths are relative to the working directory."""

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
    """A data source that renders MIDI on sampled and synthetic pianos."""

    kind: Literal["rendered"]
    weight: PositiveFloat = 1
    """This source's share of the clips, relative to the other sources' weights."""
    dataset: str
    split: str = "train"
    pianos: str | None = None
    """A folder with one subfolder of note samples for each piano."""
    soundfonts: tuple[str, ...] = ()
    additive_share: Share = 0.15
    """The fraction of clips played on the additive synthesiser."""
    dense_share: Share = 0
    """The fraction of clips that are chosen as the denser of two random excerpts."""
    noises: str | None = None
    """A folder of recorded pedal and key noises, used in half of the clips instead of synthetic ones."""
    velocity_spread: NonNegativeFloat = 0
    """The standard deviation of a random shift of all of a piece's velocities, in MIDI units."""


class RecordedData(Settings):
    """A data source of recordings with aligned MIDI."""

    kind: Literal["recorded"]
    weight: PositiveFloat = 1
    """This source's share of the clips, relative to the other sources' weights."""
    dataset: str
    split: str = "train"
    pattern: str = "*"
    exclude: tuple[str, ...] = ()
    """Patterns of MIDI file names to hold out."""
    where: str | None = None
    """If the dataset is a corpus, a SQL condition on its metadata."""
    augment: bool = False
    """Transpose, detune, and add reverberation and noise."""
    overlay_share: Share = 0
    """The fraction of augmented clips that are mixed with a second clip of the same recording."""
    near_pedal: bool = False
    """Each clip is cut around a pedal press, for recordings in which those are rare."""


class TargetSettings(Settings):
    """How labels become frame-wise targets."""

    style: Literal["regression", "binary"] = "regression"
    sharpness: PositiveInt = 5
    """The half-width of a regression target in frames: the paper's J."""
    label_shift_s: NonNegativeFloat = 0
    """Each onset and offset is shifted at random by up to this many seconds, either way."""
    velocity_reach: NonNegativeInt = 0
    """Frames either side of an onset that also learn its velocity."""


class OptimiserSettings(Settings):
    """The optimiser and its learning-rate schedule."""

    name: Literal["adam", "muon"] = "adam"
    learning_rate: PositiveFloat = 5e-4
    weight_decay: NonNegativeFloat = 0
    warmup_steps: NonNegativeInt = 0
    decay_every: PositiveInt | None = None
    """The learning rate is multiplied by `decay_factor` after each this many steps."""
    decay_factor: Share = 0.9
    cooldown_share: Share = 0
    """The final fraction of the steps, over which the rate falls linearly to zero."""
    clip_norm: PositiveFloat | None = None
    average_steps: NonNegativeInt = 0
    """The saved weights are a moving average over about this many steps."""


class AdversarialSettings(Settings):
    """A discriminator on the onset and frame rolls. It is saved in the checkpoint, but not with the weights."""

    loss: Literal["cross_entropy", "least_squares"] = "cross_entropy"
    own_loss_weight: PositiveFloat = 100
    """The weight of the transcription loss, where the adversarial loss has weight 1."""
    learning_rate: PositiveFloat = 1e-4
    mixup: NonNegativeFloat = 0
    """The parameter of the beta distribution by which true and predicted rolls are mixed; 0 for none."""


class ValidationSettings(Settings):
    """Which held-out recordings are scored during training, and how often."""

    dataset: str
    split: str = "validation"
    patterns: tuple[str, ...] = ("*",)
    where: str | None = None
    every: PositiveInt = 5000
    """Training steps between validations."""
    pieces: PositiveInt = 20
    seconds: PositiveFloat = 60
    """Only this much of the start of each piece is scored."""


class TrainingConfig(Settings):
    """A whole training run."""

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
    """A folder of room impulse responses."""
    clip_s: PositiveFloat = 10
    batch_size: PositiveInt = 12
    batch_parts: PositiveInt = 1
    """The batch is split into this many parts, each run on its own core. For the compact network on a CPU."""
    steps: PositiveInt
    """The step at which training ends."""
    targets: TargetSettings = TargetSettings()
    loss_weights: dict[Output, NonNegativeFloat] = {}
    optimiser: OptimiserSettings = OptimiserSettings()
    adversarial: AdversarialSettings | None = None
    decoding: dict[str, Any] = {}
    level_rule: LevelRule | None = None
    """How the compact network's input level is normalised. By default, as for `init_from`."""
    correct_tuning: bool | None = None
    """Whether the saved model corrects tuning unless told otherwise. By default, as for `init_from`."""
    stopped_within_s: NonNegativeFloat | None = None
    """See `ModelSpec`. By default, as for `init_from`."""
    validation: ValidationSettings | None = None
    checkpoint_every: PositiveInt = 200
    seed: NonNegativeInt = 0
    device: Device = "auto"
    precision: Literal["float32", "bfloat16"] = "float32"
    """The precision of the forward pass, if the hardware supports it. The weights stay in float32."""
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
        """Return a copy whose first data source and validation use `dataset`, filtered by the SQL condition `where`."""
        if where and self.data[0].kind != "recorded":
            raise UsageError("--where needs a config whose first data source is `recorded`, such as from_corpus.yaml.")
        change = {"dataset": dataset} | ({"where": where} if where else {})
        validation = self.validation.model_copy(update=change) if self.validation else None
        return self.model_copy(
            update={"data": (self.data[0].model_copy(update=change), *self.data[1:]), "validation": validation}
        )
