import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

from model.checkpoints.weights import load_weights, save_weights
from model.core.assets import ASSETS
from tests.support import (
    ROOT,
    contents,
    metadata,
    piano,
    record_times,
    redone,
    run_command,
    run_transcribe,
    start_program,
    transcribe_arguments,
    verdicts,
    wait_until,
    write_audio,
    write_clips,
    write_manifest,
)
from tests.web import Reply

# Forks a child for each kill point, so that the imports are paid for once. A child dies by SIGKILL just before or
# after its nth rename, the only step at which the corpus changes, or else by a timer after it.
KILLER = """
import os, random, signal, sys, threading
import model.loading, model.quality.piano_solo, pipelines.tables.collect, transforms.transcribe
import apache_beam.runners.portability.fn_api_runner
from pipelines.transcribe_corpus import main

manifest, folder, points = sys.argv[1:]
rename = os.replace
for point in range(int(points)):
    if not os.fork():
        left, moment = point, random.Random(point).choice(["before", "after", "later"])
        die = lambda: os.kill(os.getpid(), signal.SIGKILL)
        def replace(source, target):
            global left
            left -= 1
            if left == -1 and moment == "before":
                die()
            rename(source, target)
            if left == -1 and moment == "after":
                die()
            if left == -1:
                threading.Timer(random.Random(point).uniform(0, 0.02), die).start()
        os.replace = replace
        main(["--manifest", manifest, "--output", f"{folder}/{point}", "--model", "compact"])
        threading.Event().wait(5)
        os._exit(0)
    assert os.wait()[1] == signal.SIGKILL, point
"""


@pytest.fixture
def built(tmp_path):
    clips = write_clips(tmp_path, 3)
    manifest, output = write_manifest(tmp_path / "pieces.csv", [clip.name for clip in clips]), tmp_path / "out"
    assert run_transcribe(manifest, output) == 0
    return manifest, output


def test_a_kill_at_any_step_loses_nothing(built, tmp_path):
    manifest, unbroken = built
    wanted = contents(unbroken)
    command = [sys.executable, "-c", KILLER, manifest, tmp_path, str(len(wanted))]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True, timeout=400)
    for point in range(len(wanted)):
        output = tmp_path / str(point)
        before = record_times(output)
        assert run_transcribe(manifest, output) == 0
        assert contents(output) == wanted, point
        assert not redone(output, before) & before.keys()


def test_only_new_work_is_done(built, tmp_path):
    manifest, output = built
    before, made = record_times(output), contents(output)
    assert run_transcribe(manifest, output) == 0
    assert contents(output) == made
    write_audio(tmp_path / "more/clip0.wav", piano(1, 5))
    write_manifest(manifest, ["more/clip0.wav", "clip2.wav", "clip1.wav", "clip0.wav"])
    os.utime(tmp_path / "clip1.wav", (1, 1))
    (tmp_path / "clip2.wav").unlink()
    assert run_transcribe(manifest, output) == 0
    new, *old = metadata(output)
    assert (redone(output, before), old) == ({new}, ["clip2", "clip1", "clip0"])


def test_a_run_with_nothing_to_do_does_not_import_torch(built):
    script = "import sys; from pipelines.transcribe_corpus import main; print(main(), 'torch' in sys.modules)"
    command = [sys.executable, "-c", script, *map(str, transcribe_arguments(*built))]
    assert subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.endswith("0 False\n")


def test_a_changed_file_is_redone(built, tmp_path):
    before = record_times(built[1])
    write_audio(tmp_path / "clip1.wav", piano(1, 6))
    assert run_transcribe(*built) == 0
    assert redone(built[1], before) == {"clip1"}


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("midi/clip1.mid", "missing"),
        ("notes/clip1.parquet", "damaged"),
        ("records/clip1.json", "missing"),
        ("records/clip1.json", "damaged"),
    ],
)
def test_verify_finds_a_fault_and_the_next_run_mends_it(built, capsys, name, fault):
    manifest, output = built
    before, made = record_times(output), contents(output)
    assert run_command("verify", output) == 0
    (output / name).unlink() if fault == "missing" else (output / name).write_bytes(made[name][::-1])
    assert run_command("verify", output) == 3
    assert f"{fault}\t{name}" in capsys.readouterr().out
    assert run_transcribe(manifest, output) == 0
    assert (redone(output, before), contents(output)) == ({"clip1"}, made)


def test_index_ranges_add_up_to_one_corpus(built, tmp_path):
    manifest, whole = built
    assert run_transcribe(manifest, tmp_path / "in_turn", "--begin_index", 1) == 0
    assert verdicts(tmp_path / "in_turn")["clip0"] == ("skipped", "outside_range")
    assert run_transcribe(manifest, tmp_path / "in_turn", "--end_index", 1) == 0
    arguments = transcribe_arguments(manifest, tmp_path / "at_once")
    programs = [
        start_program("pipelines.transcribe_corpus", *arguments, flag, 2) for flag in ("--begin_index", "--end_index")
    ]
    assert [program.communicate() and program.returncode for program in programs] == [0, 0]
    assert contents(tmp_path / "in_turn") == contents(tmp_path / "at_once") == contents(whole)


def test_other_settings_are_refused_and_unstated_ones_are_kept(built, tmp_path, capsys):
    manifest, output = built
    network, spec = load_weights(ASSETS / "compact.safetensors")
    save_weights(tmp_path / "other.safetensors", network, spec.model_copy(update={"trained_steps": 1}))
    made = contents(output)
    for flags in (["--model", tmp_path / "other.safetensors"], ["--onset_threshold", 0.9], ["--drop_non_piano"]):
        assert run_transcribe(manifest, output, *flags) == 2
        assert "choose another --output" in capsys.readouterr().err
    assert contents(output) == made

    assert (
        run_transcribe(
            manifest,
            tmp_path / "own",
            "--model",
            tmp_path / "other.safetensors",
            "--onset_threshold",
            0.9,
            "--end_index",
            1,
        )
        == 0
    )
    (tmp_path / "other.safetensors").unlink()
    assert run_transcribe(manifest, tmp_path / "own", "--model", "auto") == 0
    assert {row["model"] for row in metadata(tmp_path / "own").values()} == {str(tmp_path / "other.safetensors")}


def test_a_folder_that_cannot_be_written_stops_the_run(built, tmp_path, capsys):
    manifest, whole = built
    (tmp_path / "blocked").mkdir()
    (tmp_path / "blocked/pedals").touch()
    assert run_transcribe(manifest, tmp_path / "blocked") == 2
    assert f"Error: Cannot write {tmp_path}/blocked/pedals/clip" in capsys.readouterr().err
    assert record_times(tmp_path / "blocked") == {}
    (tmp_path / "blocked/pedals").unlink()
    assert run_transcribe(manifest, tmp_path / "blocked") == 0
    assert contents(tmp_path / "blocked") == contents(whole)


def test_a_full_disk_stops_the_run_and_names_the_folder(tmp_path):
    """The file size limit makes the kernel refuse a write partway, as a full disk does."""
    (tmp_path / "scratch").mkdir()
    program = start_program(
        "pipelines.transcribe_corpus",
        *transcribe_arguments(write_audio(tmp_path / "long.wav", np.tile(piano(10), 24)), tmp_path / "out"),
        environment={"TMPDIR": str(tmp_path / "scratch")},
        # Room for the copy of the weights, but not for the audio.
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (6_000_000, 6_000_000)),
    )
    assert f"Error: Cannot write decoded audio in {tmp_path}/scratch" in program.communicate()[0]
    assert (program.returncode, record_times(tmp_path / "out")) == (2, {})


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_stopping_in_the_middle_of_a_download(tmp_path, site, monkeypatch, stop):
    audio = write_audio(tmp_path / "a.wav", piano(8)).read_bytes()
    url = site.serve("/b.wav", Reply(audio), Reply(audio, stop_after=100_000, stalls=True), Reply(audio))
    manifest, scratch = write_manifest(tmp_path / "pieces.csv", ["a.wav", url]), tmp_path / "scratch"
    scratch.mkdir()
    arguments = transcribe_arguments(manifest, tmp_path / "out", "--stall_timeout_s", 600)
    program = start_program(
        "pipelines.transcribe_corpus",
        *arguments,
        environment={"TMPDIR": str(scratch)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: record_times(tmp_path / "out") and list(scratch.glob("*/audio*")))
    program.send_signal(stop)
    output = program.communicate(timeout=30)[0]
    if stop == signal.SIGINT:
        assert (program.returncode, list(scratch.iterdir())) == (130, [])
        assert "run the same command again" in output
        assert "Traceback" not in output
    before = record_times(tmp_path / "out")
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    assert run_transcribe(manifest, tmp_path / "out") == 0
    assert (redone(tmp_path / "out", before), list(scratch.iterdir())) == ({"b"}, [])
