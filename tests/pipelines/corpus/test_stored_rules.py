import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pydantic
import pytest

from benchmarks.cloned_corpus import clone_records, write_clone_manifest
from formats.corpus.measures import Measures
from pipelines import launch
from tests.support import EXAMPLES, contents, metadata, run_transcribe, write_clips, write_manifest
from transforms.storage.folder import Folder


def splits(corpus):
    return {name: row["split"] for name, row in metadata(corpus).items()}


def test_rules_hold_until_a_flag_changes_them(example_corpus, tmp_path, capsys):
    corpus, manifest = (
        shutil.copytree(example_corpus, tmp_path / "corpus"),
        write_clone_manifest(tmp_path / "a.csv", 30),
    )
    clone_records(corpus, range(40), Folder(str(corpus)).write)
    (tmp_path / "strict.yaml").write_text("flags: {min_notes_per_s: 99}")
    assert run_transcribe(manifest, corpus, "--split_by_composer", "--config", tmp_path / "strict.yaml") == 0
    rows = metadata(corpus)
    assert run_transcribe(manifest, corpus) == 0
    assert metadata(corpus) == rows and all("sparse" in row["flags"] for row in rows.values())

    # Version 0.1 stored no rule, so the splits must show it.
    old = shutil.copytree(corpus, tmp_path / "old", ignore=shutil.ignore_patterns("rules.json", "rows"))
    capsys.readouterr()
    assert run_transcribe(manifest, old) == 0
    assert "The flags of 30 rows have changed" in capsys.readouterr().out
    assert (splits(old), json.loads((old / "rules.json").read_text())["split_by"]) == (splits(corpus), ["composer"])

    assert run_transcribe(manifest, corpus, "--split_by", "id") == 0
    moved = sum(split != rows[name]["split"] for name, split in splits(corpus).items())
    assert moved and f"{moved} rows" in capsys.readouterr().out
    assert run_transcribe(manifest, corpus, "--split_by", "work,titel") == 2
    assert "Did you mean title?" in capsys.readouterr().err


@pytest.mark.parametrize("scheme", ["", "s3", "gs"])
def test_of_two_first_runs_with_different_settings_one_wins(tmp_path, new_prefix, monkeypatch, scheme):
    output, manifest = new_prefix(scheme) if scheme else tmp_path / "out", write_clips(tmp_path, 1)[0]
    both_are_ready, in_turn, create = threading.Barrier(2, timeout=100), threading.Lock(), launch.Launch._create_corpus

    def racing(self, info):
        both_are_ready.wait()
        # The emulator of Google Cloud Storage ignores the condition on a write.
        with in_turn if scheme == "gs" else threading.Lock():
            create(self, info)

    monkeypatch.setattr(launch.Launch, "_create_corpus", racing)
    with ThreadPoolExecutor(2) as pool:
        statuses = list(
            pool.map(lambda value: run_transcribe(manifest, output, "--onset_threshold", value), (0.4, 0.6))
        )
    assert sorted(statuses) == [0, 2]
    info = json.loads(Folder.at(str(output)).read("corpus.json"))
    assert info["decoding"]["onset_threshold"] == (0.4, 0.6)[statuses.index(0)]


def test_a_conditional_write_loses_to_an_existing_object(new_prefix):
    folder = Folder(new_prefix("s3"))
    assert [folder._bucket().create(folder._key("a"), data) for data in (b"1", b"2")] == [True, False]
    assert folder.read("a") == b"1"


def test_a_plan_refuses_what_a_run_would_and_shows_titles_and_times(example_corpus, tmp_path, capsys):
    made = contents(example_corpus)
    for flags in (["--onset_threshold", 0.9], ["--drop_non_piano"], ["--offsets", "key_release"]):
        assert run_transcribe(EXAMPLES / "pieces.csv", example_corpus, "--plan", *flags) == 2
    manifest = write_manifest(
        tmp_path / "a.csv",
        [("a.wav", "Op.\t9", "1:02", ""), ("b.wav", "", "", "")],
        ("source", "title", "start", "end"),
    )
    capsys.readouterr()
    assert run_transcribe(manifest, example_corpus, "--plan") == 0
    printed = capsys.readouterr()
    assert printed.out == "a_62-end\ta.wav\ttodo\tOp.\\t9\t62\t\nb\tb.wav\ttodo\t\t\t\n"
    assert "would leave out 3 finished recordings" in printed.err and contents(example_corpus) == made


def test_a_record_is_typed_and_names_its_auxiliary_weights(example_corpus, tmp_path):
    assert run_transcribe(write_clips(tmp_path, 1)[0], tmp_path / "out", "--offsets", "key_release") == 0
    plain, converted = metadata(example_corpus)["bach_prelude"], metadata(tmp_path / "out")["clip0"]
    assert plain["solo_weights"] == converted["solo_weights"] and len(plain["solo_weights"]) == 16
    assert plain["key_release_weights"] is None and len(converted["key_release_weights"]) == 16
    measures = json.loads((example_corpus / "records/bach_prelude.json").read_text())["measures"]
    for name, value in measures.items():
        pydantic.TypeAdapter(Measures.__annotations__[name]).validate_python(value, strict=True)


@pytest.mark.parametrize(("flags", "status"), [((), 0), (("--split_by", "work"), 2)])
def test_the_rules_of_a_first_run_beside_this_one_hold(tmp_path, monkeypatch, flags, status):
    manifest, output, create = write_clips(tmp_path, 1)[0], tmp_path / "out", launch.Launch._create_corpus

    def overtaken(self, info):
        monkeypatch.setattr(launch.Launch, "_create_corpus", create)
        assert run_transcribe(manifest, output, "--split_by", "id") == 0
        create(self, info)

    monkeypatch.setattr(launch.Launch, "_create_corpus", overtaken)
    assert run_transcribe(manifest, output, *flags) == status
    assert json.loads((output / "rules.json").read_text())["split_by"] == ["id"]


def test_a_manifest_without_the_column_of_the_split_rule_is_warned_of(tmp_path, capsys):
    clip, output = write_clips(tmp_path, 1)[0], tmp_path / "out"
    manifest = write_manifest(tmp_path / "a.csv", [(clip.name, "A")], ("source", "Main Performer"))
    assert run_transcribe(manifest, output, "--split_by", "main_performer,work") == 0
    assert "Warning" not in capsys.readouterr().err
    assert run_transcribe(clip, output, "--append", "--plan") == 0
    assert "split by main performer, but this manifest has no such column" in capsys.readouterr().err
