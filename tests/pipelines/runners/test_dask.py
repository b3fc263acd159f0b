import json
import subprocess
import threading

import pytest

from tests.support import (
    EXAMPLES,
    contents,
    free_port,
    record_times,
    run_evaluate,
    run_transcribe,
    start_program,
    wait_until,
    write_clips,
)

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    from distributed import Client

    port, scratch = free_port(), tmp_path_factory.mktemp("dask")
    address = f"tcp://127.0.0.1:{port}"
    quiet = {"stdout": subprocess.DEVNULL, "environment": {"OMP_NUM_THREADS": "1"}}
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    programs = [start_program("distributed.cli.dask_scheduler", "--port", port, *common, **quiet)]
    worker = [address, *common, "--nthreads", 1, "--no-nanny", "--local-directory", scratch]
    programs += [start_program("distributed.cli.dask_worker", *worker, **quiet) for _ in range(2)]
    try:
        with Client(address, timeout=90, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
            yield client, programs[1:], ("--runner", "DaskRunner", "--dask_client_address", address)
    finally:
        for program in programs:
            program.kill()
            program.wait()


def test_scores_and_corpus_equal_the_local_ones_even_if_a_worker_is_killed(cluster, tmp_path, capsys):
    client, workers, on_dask = cluster
    for name, flags in (("local", ()), ("dask", on_dask)):
        assert run_evaluate(EXAMPLES / "references.csv", tmp_path / f"scores_{name}", "--model", "compact", *flags) == 0
    local, remote = (json.loads((tmp_path / f"scores_{name}/summary.json").read_text()) for name in ("local", "dask"))
    assert remote == local

    def has_transcribed():
        import sys

        return "model.quality.piano_solo" in sys.modules

    def kill_one_midway():
        wait_until(lambda: len(record_times(tmp_path / "dask")) >= 4 and all(client.run(has_transcribed).values()))
        workers[0].kill()
        finished_at_kill.append(len(record_times(tmp_path / "dask")))

    write_clips(tmp_path / "audio", 24, seconds=3)
    assert run_transcribe(tmp_path / "audio", tmp_path / "local") == 0
    finished_at_kill, killer = [], threading.Thread(target=kill_one_midway, daemon=True)
    killer.start()
    capsys.readouterr()
    assert run_transcribe(tmp_path / "audio", tmp_path / "dask", *on_dask) == 0
    killer.join(5)
    assert finished_at_kill and finished_at_kill[0] < 24, "both workers must have worked, and one been killed midway"
    assert contents(tmp_path / "dask") == contents(tmp_path / "local")
    assert "24/24 recordings, 1:12 of audio" in capsys.readouterr().err


def test_an_absent_scheduler_is_named(tmp_path, capsys):
    flags = [
        "--runner=DaskRunner",
        f"--dask_client_address=tcp://127.0.0.1:{free_port()}",
        "--dask_connection_timeout=1",
    ]
    assert run_transcribe(EXAMPLES / "pieces.csv", tmp_path, *flags) == 2
    assert "No Dask scheduler answers at" in capsys.readouterr().err
