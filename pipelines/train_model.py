"""Train or fine-tune a model from a YAML config. The same command goes on after a kill."""

from collections.abc import Sequence

from formats.config_file import read_yaml, validated
from model.training.config import TrainingConfig
from pipelines.cli import command_line


def _train_model(argv: Sequence[str] | None) -> int:
    parser = command_line.Parser("train", __doc__)
    parser.add_argument("--config", metavar="YAML", help="See configs/training and docs/training.md.")
    parser.add_settings("overrides of the config", TrainingConfig, ["output", "init_from", "steps", "device", "seed"])
    parser.add_argument(
        "--dataset",
        help="Replaces the dataset of the config's validation and of its first data source. It may be a corpus.",
    )
    parser.add_argument("--where", help="With a corpus, a SQL condition on its metadata.")
    given = vars(parser.parse(argv))
    if not (path := given.pop("config")):
        parser.error("--config is required, such as configs/training/fine_tune.yaml from the repository")
    dataset, where = given.pop("dataset"), given.pop("where")
    config = validated(TrainingConfig, read_yaml(path) | given)

    from model.training.loop import train

    weights = train(config.on_dataset(dataset or config.data[0].dataset, where) if dataset or where else config)
    print(f"Trained for {config.steps:,} steps. Use the result with --model {weights}")
    return command_line.FINISHED


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    return command_line.exit_status(lambda: _train_model(argv))


if __name__ == "__main__":
    command_line.run_as_program(main)
