"""Fit `estimated_f1` for a model, from an evaluation run over recordings of varied quality."""

import json
from collections.abc import Sequence

from model.quality.calibration import Calibration
from pipelines.cli import command_line
from pipelines.cli.beam_flags import checked_beam_flags
from pipelines.corpus.open_corpus import read_parquet
from pipelines.evaluation.aggregate import SCORES, SUMMARY
from transforms.storage.folder import Folder


def _calibrate(argv: Sequence[str] | None) -> int:
    parser = command_line.Parser("calibrate", __doc__)
    parser.add_argument("evaluation", help="The --output of an evaluate run.")
    parser.add_argument("--output", default="calibration.json", help="The file to write. Default: calibration.json.")
    given, rest = parser.split(argv)
    cloud_flags = tuple(checked_beam_flags({}, rest, parser.spellings))
    folder = Folder.at(given["evaluation"], cloud_flags)
    rows = read_parquet(folder, SCORES, "evaluate").to_pylist()
    calibration = Calibration.fit(rows, json.loads(folder.read_if_there(SUMMARY) or "{}").get("model_stamp", ""))
    target, name = Folder.holding(given["output"], cloud_flags)
    target.write(name, calibration.to_bytes())
    scores = [row["note_f1"] for row in rows if row["note_f1"] is not None]
    print(
        f"Fitted on {calibration.pieces:,} pieces with note F1 from {min(scores):.2f} to {max(scores):.2f}; "
        "trust it within that range."
    )
    print(
        f"Its mean error on them is {100 * calibration.mean_error:.1f} points. "
        f"Transcribe with --calibration {given['output']}"
    )
    return command_line.FINISHED


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, or on the program's arguments, and return its exit status."""
    return command_line.exit_status(lambda: _calibrate(argv))


if __name__ == "__main__":
    command_line.run_as_program(main)
