import csv
import shutil

import pytest

from tests.support import (
    closed_port_url,
    contents,
    metadata,
    piano,
    run_command,
    run_transcribe,
    verdicts,
    write_audio,
    write_manifest,
)
from tests.web import Reply

DONE, WITHDRAWN = ("done", None), ("skipped", "withdrawn")


def test_a_removed_recording_stays_out_until_it_is_restored(tmp_path, site, capsys):
    own, output, kept = write_audio(tmp_path / "own.wav", piano(3)), tmp_path / "out", tmp_path / "kept"
    url = (
        site.serve("/web.wav", Reply(write_audio(tmp_path / "served.wav", piano(1, 5)).read_bytes())) + "?token=hunter2"
    )
    write_audio(tmp_path / "other.wav", piano(1, 7))
    rows = [("own.wav", "A"), (url, "A"), ("other.wav", "B"), ("own.wav", "B")]
    manifest = write_manifest(tmp_path / "all.csv", rows, ("source", "performer"))
    assert run_transcribe(manifest, output, "--audio_dir", kept) == 0
    before = metadata(output)
    assert run_command("remove", output, "--where", "performer = 'A'") == 0
    wanted = {"own": WITHDRAWN, "web": WITHDRAWN, "other": DONE, "own-repeat2": WITHDRAWN}
    assert verdicts(output) == wanted and metadata(output)["other"] == before["other"]
    assert {name for name in contents(output) if name.startswith(("midi", "notes", "pedals"))} == {
        "midi/other.mid",
        "notes/other.parquet",
        "pedals/other.parquet",
    }
    assert own.exists() and not list(kept.iterdir())
    assert "midi/own.mid" not in (output / "report.html").read_text()
    assert not any(b"hunter2" in data for data in contents(output).values())
    assert run_command("verify", output) == 0

    hits = site.hits("/web.wav")
    assert run_transcribe(manifest, output, "--retry_failed") == 0
    assert run_transcribe(manifest, output, "--download_only", "--audio_dir", kept) == 0
    assert (verdicts(output), site.hits("/web.wav")) == (wanted, hits)
    shutil.copy(own, tmp_path / "copy.wav")
    parts = write_manifest(
        tmp_path / "parts.csv", [("a", "copy.wav", 0, 2), ("b", url, 0, 1)], ("id", "source", "start", "end")
    )
    assert run_transcribe(parts, output, "--append") == 0
    assert verdicts(output) == wanted | {"a": WITHDRAWN, "b": WITHDRAWN}
    assert run_command("export", output, "--output", tmp_path / "export") == 0
    assert list(metadata(tmp_path / "export")) == ["other"]
    assert run_command("remove", tmp_path / "export", "--id", "other") == 2

    assert run_command("remove", output, "--id", "own", "--restore") == 0
    assert run_transcribe(manifest, output) == 0
    assert metadata(output)["own"] == before["own"] and verdicts(output)["web"] == WITHDRAWN


def test_a_download_stays_while_other_excerpts_need_it(tmp_path, site, capsys):
    url = site.serve("/a.wav", Reply(write_audio(tmp_path / "a.wav", piano(2)).read_bytes()))
    manifest = write_manifest(
        tmp_path / "all.csv", [("a", url, 0, 1), ("b", url, 1, 2)], ("id", "source", "start", "end")
    )
    assert run_transcribe(manifest, tmp_path / "out", "--audio_dir", tmp_path / "kept") == 0
    assert run_command("remove", tmp_path / "out", "--id", "a") == 0
    assert "other excerpts of the same source: b" in capsys.readouterr().out and list((tmp_path / "kept").iterdir())
    assert run_command("remove", tmp_path / "out", "--id", "b") == 0
    assert not list((tmp_path / "kept").iterdir())


def test_giantmidis_own_file_is_not_taken_for_a_download(tmp_path):
    name = "Doe, J., Moon, -XC7Fd0ZN8o"
    own = write_audio(tmp_path / "mp3s" / f"{name}.mp3", piano(1))
    with (tmp_path / "all.csv").open("w") as file:
        csv.writer(file, delimiter="\t").writerows([("youtube_id", "audio_name"), ("-XC7Fd0ZN8o", name)])
    assert (
        run_transcribe(tmp_path / "all.csv", tmp_path / "out", "--audio_dir", own.parent, "--proxy", closed_port_url())
        == 0
    )
    assert run_command("remove", tmp_path / "out", "--id", name) == 0
    assert own.exists() and verdicts(tmp_path / "out") == {name: WITHDRAWN}


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--id", "bach_prelude", "petzold_minet"], 2, "Did you mean petzold_minuet?"),
        (["--where", "note_count < 0"], 2, "No row meets"),
        (["--where", "colour = 1"], 2, "colour"),
        ([], 2, "--id --where is required"),
        (["--id", "bach_prelude", "--restore"], 2, "None of those rows was removed"),
        (["--where", "id LIKE 'bach%'", "--plan"], 0, "bach_prelude\n"),
    ],
)
def test_a_mistake_or_a_plan_changes_nothing(example_corpus, tmp_path, capsys, flags, status, message):
    corpus = shutil.copytree(example_corpus, tmp_path / "corpus")
    assert run_command("remove", corpus, *flags) == status
    assert message in "".join(capsys.readouterr())
    assert contents(corpus) == contents(example_corpus)
