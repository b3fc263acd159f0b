"""Beam's real client, against a stand-in for the service's REST interface on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipelines.runners import dataflow_job
from tests.support import EXAMPLES, run_transcribe
from transforms.storage.folder import Folder
from transforms.work import activity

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
        return self.answer({name: self.server.jobs[-1][name] for name in ("id", "name", "clientRequestId")})

    def do_GET(self):
        if not urlsplit(self.path).path.endswith("/messages"):
            return self.answer({"id": self.server.jobs[-1]["id"], "currentState": f"JOB_STATE_{self.server.state}"})
        self.answer({"jobMessages": self.server.messages})
        return self.server.on_poll()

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
    monkeypatch.setattr(dataflow_job, "POLL_S", 0.05)
    inputs = Folder(new_prefix("gs"))
    inputs.copy_in("a.mp3", EXAMPLES / "audio/petzold_minuet.mp3")
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        vars(server).update(jobs=[], messages=[], state="RUNNING", refusal="", output=Folder(new_prefix("gs")))
        flags = [
            *("--runner", "DataflowRunner", "--project", "demo-project", "--region", "us-central1", "--no_auth"),
            *(f"--{name}_location={tmp_path}" for name in ("temp", "staging")),
            *(
                "--dataflow_endpoint",
                f"http://localhost:{server.server_port}",
                "--sdk_container_image",
                "example.org/a:1",
            ),
        ]
        server.run = lambda *more: run_transcribe(inputs.root, server.output.root, *flags, *more)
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
