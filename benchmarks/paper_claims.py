"""Train the four small experiments of `configs/training/experiments`, and score them at each onset tolerance."""

import argparse
import json
from pathlib import Path
from typing import Any

from benchmarks.measuring import ROOT, print_table
from formats.evaluation.scores import ONSET_TOLERANCES_MS
from pipelines import evaluate_maestro, train_model

_RUNS = ("regression_exact", "binary_exact", "regression_shifted", "binary_shifted")


def main() -> None:
    """Run the benchmark, and print its results as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", help="the table to score on")
    dataset, rows = parser.parse_args().dataset, []
    for name in _RUNS:
        run = Path("runs", name)

        def evaluate(*flags: str, run: Path = run) -> dict[str, Any]:
            if evaluate_maestro.main(
                ["--dataset", dataset, "--model", str(run), "--output", str(run / "scores"), *flags]
            ):
                raise SystemExit(1)
            return dict(json.loads((run / "scores/summary.json").read_text()))

        if train_model.main(["--config", str(ROOT / f"configs/training/experiments/{name}.yaml")]):
            raise SystemExit(1)
        # Shifted binary targets spread each onset thin, so one threshold for all four would decide the result.
        swept = [point for point in evaluate("--sweep")["sweep"] if point["setting"] == "onset_threshold"]
        best = max(swept, key=lambda point: point["note_f1"])["value"]
        overall = evaluate("--onset_threshold", str(best))["overall"]
        at_papers = next(point["note_f1"] for point in swept if point["value"] == 0.3)
        scores = [*(overall[f"onset_{ms}ms_f1"] for ms in ONSET_TOLERANCES_MS), at_papers]
        rows.append([name.replace("_", ", "), f"{best:.2f}", *(f"{100 * score:.1f}" for score in scores)])
    print_table(
        ["Targets, labels", "Threshold", *(f"{ms} ms" for ms in ONSET_TOLERANCES_MS), "50 ms, threshold 0.3"], rows
    )


if __name__ == "__main__":
    main()
