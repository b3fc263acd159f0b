import pandas as pd
import pytest

from tests.support import (
    PIECES,
    metadata,
    run_command,
)


def test_a_subset_is_a_whole_dataset(example_corpus, tmp_path):
    condition = "composer LIKE '%Bach' OR (duration_s < 13 AND NOT list_contains(flags, 'duplicate'))"
    assert run_command("export", example_corpus, "--where", condition, "--output", tmp_path) == 0
    assert metadata(tmp_path) == {name: metadata(example_corpus)[name] for name in PIECES[:2]}
    assert set(pd.read_parquet(tmp_path / "notes").id) == set(PIECES[:2])
    assert run_command("verify", tmp_path) == 0
    card = (tmp_path / "README.md").read_text()
    assert all(part in card for part in ("2 recordings", condition, "model-labelled"))
    assert run_command("export", example_corpus, "--output", tmp_path) == 2


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("estimatd_f1 > 0", "estimated_f1"),
        ("false", "No finished recording"),
        ("id IN (SELECT content FROM read_text('LICENSE'))", "not a SQL condition"),
    ],
)
def test_bad_conditions(example_corpus, tmp_path, capsys, condition, message):
    assert run_command("export", example_corpus, "--where", condition, "--output", tmp_path / "subset") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "subset").exists()
