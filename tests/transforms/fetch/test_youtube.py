"""Downloads through yt-dlp's real YouTube extractor."""

import types

import pytest

from pipelines.cli.settings import TranscribeSettings
from pipelines.runners import choose_runner
from tests.support import metadata, piano, run_transcribe, verdicts, write_audio, write_manifest
from tests.ytdlp.fake_youtube import AUDIO, FakeYouTube, video_id, watch_url
from transforms.fetch import site_gate
from transforms.work.activity import Stopwatch

BOT_CHECK = "Sign in to confirm you’re not a bot"


@pytest.fixture
def youtube(tmp_path, monkeypatch):
    return FakeYouTube(monkeypatch, write_audio(tmp_path / "local.wav", piano(1)).read_bytes())


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Pauses take no real time. `now` is their sum."""
    clock = types.SimpleNamespace(now=0.0)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(site_gate, "time", clock)
    monkeypatch.setattr(Stopwatch, "pause", lambda _, seconds: setattr(clock, "now", clock.now + seconds))
    return clock


def run(tmp_path, sources, *flags):
    site_gate._gates.clear()
    manifest = write_manifest(tmp_path / "pieces.csv", [watch_url(s) if isinstance(s, int) else s for s in sources])
    return run_transcribe(manifest, tmp_path / "out", "--fetch_threads", 1, *flags)


def download(tmp_path, numbers):
    return run(tmp_path, numbers, "--download_only", "--audio_dir", tmp_path / "kept")


def test_a_block_costs_a_bounded_wait_and_delays_no_file(tmp_path, youtube, clock, monkeypatch):
    youtube.refusals = dict.fromkeys(range(30), BOT_CHECK)
    started, start = [], Stopwatch.check
    monkeypatch.setattr(Stopwatch, "check", lambda *given: (started.append(len(youtube.played)), start(*given))[1])
    assert run(tmp_path, [*range(30), "local.wav"], "--max_pause_s", 120) == 3
    assert clock.now == 10 + 120
    reasons = [reason for _, reason in verdicts(tmp_path / "out").values()]
    assert reasons == ["bot_check"] * 5 + ["site_refusing"] * 25 + [None]
    assert started[:2] == [0, 0], "the local file is decoded before YouTube is asked"

    youtube.refusals = {}
    assert run(tmp_path, [0, 29]) == 0


@pytest.mark.parametrize(
    ("beam_flags", "settings", "limit_s"),
    [
        ([], {"device": "cpu"}, None),
        ([], {"device": "cuda"}, 120),
        (["--runner=DataflowRunner"], {"device": "cpu"}, 120),
        (["--runner=DaskRunner"], {"max_pause_s": 0}, 0),
    ],
)
def test_waiting_is_limited_where_it_is_paid_for(beam_flags, settings, limit_s):
    runner = choose_runner(TranscribeSettings(manifest="pieces.csv", **settings), beam_flags)
    assert runner.fetch_options().max_pause_s == limit_s


def test_a_resumed_download_reaches_the_new_rows(tmp_path, youtube, clock):
    youtube.refusals = dict.fromkeys(range(1, 17), "Video unavailable")
    assert download(tmp_path, range(19)) == 3
    assert 15 not in youtube.played, "a dead channel looks like a block"

    youtube.played, clock.now = [], 0
    del youtube.refusals[3]
    assert download(tmp_path, range(19)) == 3
    assert youtube.played == [15, 16, 17, 18, *range(1, 15)]
    assert clock.now == 17 * 5
    assert {path.name[:11] for path in (tmp_path / "kept").glob("vid*")} == set(map(video_id, (0, 3, 17, 18)))


def test_gaps_in_the_audio_folder_are_tried_last_without_a_log(tmp_path, youtube):
    assert download(tmp_path, [1]) == 0
    assert download(tmp_path, range(3)) == 0
    assert youtube.played == [1, 2, 0]


def test_streams_without_a_url_are_explained_once_and_back_off(tmp_path, youtube, capsys):
    youtube.audio = AUDIO
    assert run(tmp_path, range(8), "--max_pause_s", 0) == 3
    shown = capsys.readouterr().err
    assert shown.count("SABR streams") == shown.count("pip install --upgrade") == 1
    rows = list(metadata(tmp_path / "out").values())
    assert [row["reason"] for row in rows] == ["downloader_setup"] * 3 + ["site_refusing"] * 5
    assert "SABR" in rows[0]["detail"]


def test_a_missing_javascript_runtime_is_named_once(tmp_path, youtube, monkeypatch, capsys):
    monkeypatch.setattr("yt_dlp.utils._jsruntime.DenoJsRuntime._info", lambda _: None)
    youtube.refusals = {0: "Video unavailable"}
    assert download(tmp_path, range(3)) == 3
    assert capsys.readouterr().err.count("no JavaScript runtime. Install one: pip install") == 1


@pytest.mark.parametrize("client", ["mweb", "web"])
def test_a_missing_po_token_is_named(tmp_path, youtube, monkeypatch, capsys, client):
    """yt-dlp warns of it only for a client that is not one of its defaults."""
    from yt_dlp.extractor.youtube import YoutubeIE

    monkeypatch.setattr(YoutubeIE, "_get_requested_clients", lambda *_: [client])
    assert download(tmp_path, range(2)) == 3
    shown = capsys.readouterr()
    assert shown.err.count("PO token provider") == 1
    assert "downloader_setup" in shown.out
