"""Beam's real client, against a stand-in for the service's REST interface on loopback."""

import gzip
import json
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock
from urllib.parse import urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipelines.runners import dataflow_job
from tests.support import EXAMPLES, run_transcribe, write_manifest
from transforms.storage.folder import Folder
from transforms.work import activity

pytestmark = pytest.mark.usefixtures("loopback_only")

TRACEBACK = (
    "Traceback (most recent call last):\n  File x\n"
    "formats.errors.ModelFault: The model does not work [while running 'Infer']"
)


class Service(BaseHTTPRequestHandler):
    def do_POST(self):
        job = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.refusal:
            return self.answer({"error": {"code": 403, "message": self.server.refusal}}, 403)
        if self.server.state != "RUNNING" or not self.server.jobs:
            self.server.jobs.append(job | {"id": f"job-{len(self.server.jobs)}"})
        if self.server.loses_answers:
            return self.fail(self.server.loses_answers)
        return self.answer({name: self.server.jobs[-1][name] for name in ("id", "name", "clientRequestId")})

    def do_GET(self):
        last = urlsplit(self.path).path.rpartition("/")[2]
        if faults := self.server.faults[last if last in ("messages", "jobs") else "state"]:
            return self.fail(faults.pop(0))
        if last == "jobs":
            return self.answer({"jobs": [{name: job[name] for name in ("id", "name")} for job in self.server.jobs]})
        if last != "messages":
            return self.answer({"id": self.server.jobs[-1]["id"], "currentState": f"JOB_STATE_{self.server.state}"})
        self.server.on_poll()
        return self.answer({"jobMessages": self.server.messages})

    def fail(self, status):
        """Status 0 drops the connection."""
        if status:
            self.answer({"error": {"code": status, "message": "Injected"}}, status)

    def answer(self, body, status=200):
        data = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", len(data))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


@pytest.fixture
def service(tmp_path, new_prefix, monkeypatch):
    monkeypatch.setattr(dataflow_job, "POLL_S", 0.001)
    inputs = Folder(new_prefix("gs"))
    inputs.copy_in("a.mp3", EXAMPLES / "audio/petzold_minuet.mp3")
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        vars(server).update(jobs=[], messages=[], state="RUNNING", refusal="", output=Folder(new_prefix("gs")))
        vars(server).update(faults=defaultdict(list), loses_answers=0, inputs=inputs)
        server.staged = lambda: {path for path in tmp_path.rglob("*") if path.is_file()}
        server.places = [f"--{name}_location={tmp_path}" for name in ("temp", "staging")]
        flags = [
            *("--runner", "DataflowRunner", "--project", "demo-project", "--region", "us-central1", "--no_auth"),
            *(
                "--dataflow_endpoint",
                f"http://localhost:{server.server_port}",
                "--sdk_container_image",
                "example.org/a:1",
            ),
        ]
        server.run = lambda *more: run_transcribe(inputs.root, server.output.root, *flags, *server.places, *more)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def message(kind, text):
    return {"time": "2026-01-01T00:00:00Z", "messageImportance": f"JOB_MESSAGE_{kind}", "messageText": text}


def test_the_same_command_follows_its_job_and_pays_once(service, tmp_path, capsys):
    service.on_poll = activity.stopping.set
    assert service.run() == 130
    shown = capsys.readouterr().err
    assert "console.cloud.google.com/dataflow/jobs/us-central1/job-0?project=demo-project" in shown
    assert "gcloud dataflow jobs cancel job-0" in shown
    assert service.run() == 130
    # Even if the first command was killed before it noted the id.
    (noted,) = service.output.listing("jobs")
    service.output.delete(noted)
    assert service.run() == 130
    assert len(service.jobs) == 1

    service.messages = [message("WARNING", "Quota NVIDIA_L4_GPUS exceeded"), message("ERROR", TRACEBACK)]
    service.on_poll = lambda: setattr(service, "state", "FAILED")
    capsys.readouterr()
    assert service.run() == 3
    shown = capsys.readouterr().err
    assert shown.count("Dataflow warning: Quota NVIDIA_L4_GPUS exceeded") == 1
    assert "job-0 failed. Its first error: The model does not work\n" in shown and "Traceback" not in shown
    assert pq.read_table(pa.BufferReader(service.output.read("metadata.parquet")))["reason"].to_pylist() == [
        "not_finished"
    ]

    service.state = "CANCELLED"
    assert service.run() == 3
    assert "job-1 was cancelled" in capsys.readouterr().err
    assert service.run("--end_index", 1) == 3
    assert [job["name"] == service.jobs[0]["name"] for job in service.jobs] == [True, True, False]


def test_a_refused_job_is_a_plain_message(service, capsys):
    service.refusal = "Dataflow API has not been used in this project"
    assert service.run() == 2
    assert service.refusal in capsys.readouterr().err
    assert service.staged() == set()


def finish(service):
    service.on_poll = lambda: setattr(service, "state", "DONE")


def test_errors_while_polling_cost_nothing(service, capsys):
    service.faults.update(state=[404, 429, 504, 0, 403, 500], messages=[429, 404, 504])
    at_the_end = []
    service.on_poll = lambda: (at_the_end.append(service.staged()), setattr(service, "state", "DONE"))
    service.run()
    assert "Error" not in capsys.readouterr().err
    assert at_the_end[0] and not service.staged()
    assert len(service.jobs) == 1 and service.output.read("metadata.parquet")


def test_files_outlive_lost_contact_and_a_job_that_seems_forgotten(service, capsys):
    service.faults["state"] = [503] * 24
    assert service.run() == 2
    assert "Run the same command again to reattach" in capsys.readouterr().err
    tasks = {path for path in service.staged() if path.suffix == ".gz"}
    assert tasks

    service.on_poll = activity.stopping.set
    for not_found in (1, 5):
        service.faults["state"] = [404] * not_found
        assert service.run() == 130
        assert {path for path in service.staged() if path.suffix == ".gz"} == tasks
    finish(service)
    service.run()
    assert len(service.jobs) == 1 and not service.staged()


def test_a_job_that_finished_everything_unobserved_loses_its_staged_files(service, capsys):
    service.on_poll = activity.stopping.set
    assert service.run() == 130
    # In place of the job's workers.
    assert run_transcribe(service.inputs.root, service.output.root) == 0
    assert service.run() == 0 and service.staged(), "it still runs"

    service.state, service.faults["state"] = "DONE", [503] * 5
    assert service.run() == 0 and service.staged()
    assert "does not say whether the job" in capsys.readouterr().err
    assert service.run() == 0
    assert len(service.jobs) == 1 and not service.staged()


def test_an_expired_login_is_not_waited_for(service, monkeypatch, capsys):
    from google.auth.exceptions import RefreshError
    from google.cloud.dataflow_v1beta3 import JobsV1Beta3Client

    get_job = mock.Mock(side_effect=RefreshError("Reauthentication is needed"))
    monkeypatch.setattr(JobsV1Beta3Client, "get_job", get_job)
    assert (service.run(), get_job.call_count) == (2, 5)
    assert "Reauthentication is needed" in capsys.readouterr().err and service.staged()


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_job_whose_submission_seems_to_fail_keeps_its_files(service, monkeypatch, is_listed):
    monkeypatch.setattr("apache_beam.utils.retry.Clock.sleep", lambda *_: None)
    service.loses_answers, service.on_poll = 504, activity.stopping.set
    service.faults["jobs"] = [] if is_listed else [504] * 5
    assert service.run() == (130 if is_listed else 2)
    assert any(path.suffix == ".gz" for path in service.staged())
    service.loses_answers = 0
    finish(service)
    service.run()
    assert len(service.jobs) == 1 and not service.staged()


def test_no_secret_is_stored_in_the_output(service, tmp_path, monkeypatch, capsys):
    from apache_beam.runners.dataflow.internal.apiclient import DataflowApplicationClient

    def every_byte(folder):
        for name in folder.listing():
            data = folder.read(name)
            yield gzip.decompress(data) if name.endswith(".gz") else data
            if name.endswith(".parquet"):
                yield str(pq.read_table(pa.BufferReader(data)).to_pylist()).encode()

    # The emulator lacks the resumable upload that Beam stages with.
    monkeypatch.setattr(
        DataflowApplicationClient,
        "stage_file",
        lambda _, root, name, stream, *rest: Folder(root).write(name, stream.read()),
    )
    staging, service.places = Folder("gs://corpus/dataflow-staging"), []
    manifest = write_manifest(tmp_path / "pieces.csv", ["http://me:hunter2@127.0.0.1:9/a.wav?token=hunter2"])
    flags = ("--manifest", manifest, "--proxy", "http://me:hunter2@127.0.0.1:9", "--s3_secret_access_key", "hunter2")
    service.on_poll = activity.stopping.set
    assert service.run(*flags, "--verbose") == 130
    assert sorted(name[-3:] for name in staging.listing()) == [".gz", ".pb"]
    assert not service.output.listing("staging")
    assert not any(b"hunter2" in data for data in every_byte(service.output))

    # As earlier versions left them.
    service.output.write(f"staging/{service.jobs[0]['name']}.1.5/pipeline.pb", b"hunter2")
    service.output.write("staging/another-job.1.5/pipeline.pb", b"")
    finish(service)
    service.run(*flags)
    assert not any(b"hunter2" in data for data in every_byte(service.output))
    assert not staging.listing()
    shown = capsys.readouterr().err
    assert "holds the graphs of other Dataflow jobs" in shown and "hunter2" not in shown
