import subprocess
import sys

import pytest

from tests.support import (
    EXAMPLES,
    ROOT,
    closed_port_url,
    metadata,
    piano,
    run_transcribe,
    start_program,
    transcribe_arguments,
    write_audio,
    write_manifest,
)


def plan(capsys, manifest, output, *flags):
    capsys.readouterr()
    assert run_transcribe(manifest, output, "--plan", *flags) == 0
    return [line.split("\t") for line in capsys.readouterr().out.splitlines()]


def test_a_plan_writes_and_contacts_nothing(tmp_path, site, capsys):
    manifest = write_manifest(
        tmp_path / "pieces.csv", [f"{site.root}/a.wav?token=hunter2", "tab\there.wav", "b/x.wav", "b/x.wav"]
    )
    assert plan(capsys, manifest, tmp_path / "out") == [
        ["a", f"{site.root}/a.wav?token=***", "todo"],
        ["tab_here", "tab\\there.wav", "todo"],
        ["x", "b/x.wav", "todo"],
        ["x-repeat2", "b/x.wav", "skipped"],
    ]
    assert (site.requests, list(tmp_path.iterdir())) == ([], [manifest])


def test_a_plan_is_utf_8_in_any_locale(tmp_path):
    arguments = transcribe_arguments(write_manifest(tmp_path / "pieces.csv", ["é.wav"]), tmp_path, "--plan")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    program = start_program("pipelines.transcribe_corpus", *arguments, environment=locale, encoding="utf-8")
    assert program.communicate()[0].startswith("é\té.wav\ttodo\n")


def test_a_plan_knows_what_is_done(example_corpus, capsys):
    assert [line[2] for line in plan(capsys, EXAMPLES / "pieces.csv", example_corpus)] == ["done"] * 3


def test_urls_that_differ_only_in_a_secret_are_different_recordings(tmp_path, capsys):
    manifest = write_manifest(tmp_path / "pieces.csv", [f"https://example.org/get?key={name}" for name in "ab"])
    assert [line[2] for line in plan(capsys, manifest, tmp_path / "out")] == ["todo", "todo"]


@pytest.mark.parametrize(
    ("name", "flags", "rows", "todo"),
    [
        ("giantmidi_200_candidates.csv", [], 200, 29),
        ("giantmidi_200_candidates.csv", ["--begin_index", 1], 200, 28),
        ("giantmidi_200_candidates.csv", ["--end_index", 1], 200, 1),
        ("maestro-v2.0.0.csv", [], 1282, 1282),
        ("maestro-v3.0.0.json", [], 1276, 1276),
    ],
)
def test_real_manifests(shared_data, tmp_path, capsys, name, flags, rows, todo):
    states = [line[2] for line in plan(capsys, shared_data / "manifests" / name, tmp_path, *flags)]
    assert (len(states), states.count("todo")) == (rows, todo)


def test_giantmidis_own_folder_of_mp3s_is_used(tmp_path):
    name = 'Doe, J., "Moon" [live], -XC7Fd0ZN8o'
    write_audio(tmp_path / "mp3s" / f"{name}.mp3", piano(1))
    (tmp_path / "full.csv").write_text(
        f"youtube_id\taudio_name\tgiant_midi_piano\tsplit\n-XC7Fd0ZN8o\t{name}\t1\ttest\n\t\t0\t\n"
    )
    # The proxy is a closed loopback port, so that a miss could not reach YouTube.
    assert (
        run_transcribe(
            tmp_path / "full.csv",
            tmp_path / "out",
            "--audio_dir",
            tmp_path / "mp3s",
            "--proxy",
            closed_port_url(),
            "--retries",
            0,
        )
        == 0
    )
    taken, left = metadata(tmp_path / "out").values()
    assert (taken["midi_path"], taken["split"]) == ("midi/Doe, J., _Moon_ _live_, -XC7Fd0ZN8o.mid", "test")
    assert (left["status"], left["reason"]) == ("skipped", "not_selected")


@pytest.mark.parametrize("flags", [["--help"], ["--manifest", EXAMPLES / "pieces.csv", "--plan"]])
def test_help_and_plan_import_neither_torch_nor_beam(tmp_path, flags):
    command = [sys.executable, "-X", "importtime", "-m", "pipelines.transcribe_corpus", "--output", tmp_path, *flags]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "formats.manifest.rows" in imported
    assert not imported & {"torch", "apache_beam", "yt_dlp"}
