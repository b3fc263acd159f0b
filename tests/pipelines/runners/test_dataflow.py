"""The real job graph, built offline. The service itself is never contacted."""

import json
import os
import re
import subprocess
import sys
import zipfile
from importlib.metadata import version

import pytest

from tests.support import (
    EXAMPLES,
    ROOT,
    free_port,
    run_command,
    run_evaluate,
    run_transcribe,
    write_manifest,
)
from transforms.storage.folder import Folder

pytestmark = pytest.mark.usefixtures("loopback_only")

DATAFLOW = ("--runner", "DataflowRunner", "--project", "demo-project", "--region", "us-central1", "--no_auth")
DRY_RUN = (*DATAFLOW, "--dry_run=True")

# Runs the staged graph on Beam's embedded engine, with nothing of ours but the staged wheel.
WORKER = """
import sys
from apache_beam.portability.api import beam_runner_api_pb2 as api
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
graph = api.Pipeline.FromString(open(sys.argv[1], "rb").read())
for environment in graph.components.environments.values():
    environment.CopyFrom(api.Environment(urn="beam:env:embedded_python:v1", capabilities=environment.capabilities))
result = FnApiRunner().run_via_runner_api(graph, PipelineOptions([]))
import transforms
assert transforms.__file__.startswith(sys.argv[2]), transforms.__file__
metrics = result.metrics().query()
print({metric.key.metric.name for kind in ("counters", "distributions") for metric in metrics[kind]})
"""


@pytest.fixture
def graphs(monkeypatch):
    from apache_beam.runners.dataflow.dataflow_runner import DataflowRunner

    run, jobs = DataflowRunner.run_pipeline, []
    monkeypatch.setattr(
        DataflowRunner,
        "run_pipeline",
        lambda self, *given, **more: (run(self, *given, **more), jobs.append(self.job))[0],
    )
    return jobs


def test_all_that_is_missing_is_listed_at_once(capsys):
    assert (
        run_command("transcribe", "--manifest", "absent.csv", "--runner", "DataflowRunner", "--audio_dir", "mp3s") == 2
    )
    message = capsys.readouterr().err
    assert all(
        part in message
        for part in ("\n  --project", "\n  --region", "--output on gs://", "--audio_dir on gs://", "For example")
    )


def test_a_temporary_location_that_beam_would_replace_is_refused(capsys):
    assert run_transcribe("absent.csv", "gs://bucket/corpus", *DRY_RUN, "--temp_location", "local") == 2
    assert "--temp_location as gs://bucket/folder" in capsys.readouterr().err


def test_local_audio_is_refused(capsys):
    assert run_transcribe(EXAMPLES / "pieces.csv", "gs://bucket/corpus", *DRY_RUN) == 2
    assert "workers cannot see files on this machine" in capsys.readouterr().err


def test_a_remote_run_never_falls_back_to_another_model(tmp_path, capsys):
    assert (
        run_transcribe(
            write_manifest(tmp_path / "pieces.csv", ["gs://bucket/a.wav"]),
            "gs://bucket/corpus",
            *DRY_RUN,
            "--model",
            "auto",
        )
        == 2
    )
    assert "or use --model compact" in capsys.readouterr().err


def test_a_large_manifest_makes_a_small_graph(tmp_path, graphs):
    manifest = write_manifest(tmp_path / "pieces.csv", [f"gs://bucket/audio/{index}.mp3" for index in range(150_000)])
    assert run_transcribe(manifest, "gs://bucket/corpus", *DRY_RUN, "--sdk_container_image", "example.org/piano:1") == 0
    graph = graphs[0].proto_pipeline.SerializeToString()
    assert len(graph) < 200_000
    assert b"example.org/piano:1" in graph
    assert b".whl" not in graph


def test_the_evaluation_graph_builds(tmp_path, graphs, monkeypatch, new_prefix):
    inputs = Folder(new_prefix("gs"))
    inputs.copy_in("references.csv", EXAMPLES / "references.csv")
    assert run_evaluate(inputs.path("references.csv"), "gs://bucket/scores", "--model", "compact", *DRY_RUN) == 0
    names = {transform.unique_name for transform in graphs[0].proto_pipeline.components.transforms.values()}
    assert {"TranscribeRecordings", "ScorePieces", "WriteResults"} <= names


def stage_job(tmp_path, new_prefix, *flags):
    inputs, output = Folder(new_prefix("gs")), Folder(new_prefix("gs"))
    inputs.copy_in("a.mp3", EXAMPLES / "audio/petzold_minuet.mp3")
    (tmp_path / "staged").mkdir()
    local = [f"--{name}_location={tmp_path / 'staged'}" for name in ("temp", "staging")]
    template = [
        "--template_location",
        tmp_path / "job.json",
        "--dataflow_endpoint",
        f"http://localhost:{free_port()}",
        *local,
    ]
    assert (
        run_transcribe(
            inputs.root, output.root, "--config", ROOT / "configs/dataflow_gpu.yaml", *DATAFLOW, *template, *flags
        )
        == 0
    )
    (graph,), (wheel,) = ((tmp_path / "staged").rglob(pattern) for pattern in ("pipeline.pb", "*.whl"))
    return output, graph, wheel


def run_staged(tmp_path, graph, wheel):
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        tmp_path / "worker",
        wheel,
    ]
    subprocess.run(install, check=True, capture_output=True)
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path / "worker"),
        "CUDA_VISIBLE_DEVICES": "",
        "PIANO_CORPUS_CACHE": str(tmp_path / "cache"),
    }
    return subprocess.run(
        [sys.executable, "-c", WORKER, graph, tmp_path / "worker"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )


def test_a_gpu_job_has_one_model_for_each_gpu_and_fails_without_one(tmp_path, new_prefix):
    output, graph, wheel = stage_job(tmp_path, new_prefix)
    job = json.loads((tmp_path / "job.json").read_text())["environment"]
    (pool,) = job["workerPools"]
    assert (pool["machineType"], pool["diskSizeGb"], pool["numThreadsPerWorker"]) == ("g2-standard-8", 100, 2)
    assert "no_use_multiple_sdk_containers" in job["experiments"]
    assert job["sdkPipelineOptions"]["options"]["dataflow_service_options"] == [
        "worker_accelerator=type:nvidia-l4;count:1;install-nvidia-driver:latest"
    ]
    assert len(output.listing("weights")) == 1
    assert re.search(
        r"Requires-Dist: torch==[\d.]+\n",
        zipfile.ZipFile(wheel).read(f"piano_corpus-{version('piano-corpus')}.dist-info/METADATA").decode(),
    )
    assert "The device cuda is not available" in run_staged(tmp_path, graph, wheel).stderr
    assert output.listing("records") == {}


def test_the_staged_package_runs_the_staged_graph(tmp_path, new_prefix, example_corpus):
    output, graph, wheel = stage_job(tmp_path, new_prefix, "--device", "cpu", "--precision", "float32")
    result = run_staged(tmp_path, graph, wheel)
    assert result.returncode == 0, result.stderr
    assert all(
        name in result.stdout for name in ("recordings_done", "audio_seconds", "batch_fill_percent", "inference_ms")
    )
    assert output.read("midi/a.mid") == (example_corpus / "midi/petzold_minuet.mid").read_bytes()


def test_s3_needs_credentials_that_workers_get(tmp_path, capsys):
    manifest = write_manifest(tmp_path / "pieces.csv", ["s3://bucket/a.wav"])
    assert run_transcribe(manifest, "gs://bucket/corpus", *DRY_RUN) == 2
    assert "--s3_access_key_id" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("source", "flags", "status"),
    [
        ("gs://bucket/a.wav", ["--proxy", "me:hunter2@127.0.0.1:9"], 2),
        ("gs://bucket/a.wav", ["--s3_secret_access_key", "hunter2"], 2),
        ("http://127.0.0.1:9/a.wav?token=hunter2", [], 2),
        ("http://127.0.0.1:9/a.wav", ["--proxy", "127.0.0.1:9"], 0),
    ],
)
def test_secrets_are_not_staged_in_the_output_even_if_asked(tmp_path, capsys, source, flags, status):
    manifest = write_manifest(tmp_path / "pieces.csv", [source])
    inside = ("--temp_location", "gs://bucket/corpus/tmp", "--sdk_container_image", "example.org/piano:1")
    assert run_transcribe(manifest, "gs://bucket/corpus", *DRY_RUN, *inside, *flags) == status
    assert ("Set --temp_location to a private" in capsys.readouterr().err) == (status == 2)


def test_youtube_gets_a_warning_and_a_bounded_wait(tmp_path, capsys, monkeypatch):
    from transforms.transcribe import TranscribeRecordings

    limits, expand = [], TranscribeRecordings.expand
    monkeypatch.setattr(
        TranscribeRecordings,
        "expand",
        lambda self, tasks: (limits.append(self.options.max_pause_s), expand(self, tasks))[1],
    )
    manifest = write_manifest(tmp_path / "pieces.csv", ["https://youtu.be/vid0000001A"])
    assert run_transcribe(manifest, "gs://bucket/corpus", *DRY_RUN, "--sdk_container_image", "example.org/piano:1") == 0
    assert re.search("usually blocks cloud addresses.*--download_only", capsys.readouterr().err)
    assert limits == [120]


def test_workers_impersonate_no_one(tmp_path, monkeypatch):
    from apache_beam.internal.cloudpickle import cloudpickle

    pickled, dump = [], cloudpickle.CloudPickler.dump
    monkeypatch.setattr(
        cloudpickle.CloudPickler, "dump", lambda self, value: (pickled.append(repr(value)), dump(self, value))[1]
    )
    flags = ("--impersonate_service_account", "someone@example.org", "--sdk_container_image", "example.org/piano:1")
    assert (
        run_transcribe(
            write_manifest(tmp_path / "a.csv", ["gs://bucket/a.wav"]), "gs://bucket/corpus", *DRY_RUN, *flags
        )
        == 0
    )
    assert any("--project=demo-project" in text for text in pickled)
    assert not any("--impersonate" in text for text in pickled)


def test_weights_in_a_bucket_are_found_without_a_listing(new_prefix, monkeypatch):
    from transforms.shared_model import weights_from_bucket

    folder = Folder(new_prefix("gs"))
    folder.write("mine.weights", b"weights")
    monkeypatch.delattr(Folder, "files")
    assert weights_from_bucket(folder.path("mine.weights"), ()).read_bytes() == b"weights"


def test_a_repeated_bundle_transcribes_nothing_again(tmp_path, monkeypatch):
    from pipelines.runners.local import LocalRunner
    from transforms.prepare import Preparer

    prepared, run, prepare = [], LocalRunner._run, Preparer.__call__
    monkeypatch.setattr(LocalRunner, "_run", lambda self, work: (run(self, work), run(self, work)))
    monkeypatch.setattr(Preparer, "__call__", lambda self, task: (prepared.append(task.id), prepare(self, task))[1])
    assert run_transcribe(EXAMPLES / "pieces.csv", tmp_path) == 0
    (tmp_path / "midi/bach_prelude.mid").write_bytes(b"damaged")
    assert run_transcribe(EXAMPLES / "pieces.csv", tmp_path) == 0
    assert sorted(prepared) == ["bach_prelude", "bach_prelude", "beethoven_fuer_elise", "petzold_minuet"]
