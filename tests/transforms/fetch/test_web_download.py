import pytest

from tests.support import (
    closed_port_url,
    contents,
    metadata,
    piano,
    record_times,
    redone,
    run_transcribe,
    verdicts,
    write_audio,
    write_manifest,
)
from tests.web import Reply
from transforms.fetch.web_download import WebDownload
from transforms.fetch.ytdlp_errors import classify
from transforms.fetch.ytdlp_pool import YtDlpPool
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions
from transforms.work.task import Task

QUICK = ("--backoff_s", 0.001, "--retries", 1, "--stall_timeout_s", 1)


@pytest.fixture
def audio(tmp_path):
    return write_audio(tmp_path / "source.wav", piano(3)).read_bytes()


def page(*sources):
    players = "".join(f'<audio src="{source}"></audio>' for source in sources)
    return Reply(f"<html><body>{players}</body></html>".encode(), kind="text/html")


def test_what_sites_do(tmp_path, site, audio, monkeypatch):
    (tmp_path / "100% scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "100% scratch"))
    direct = site.serve("/direct.wav", Reply(audio))
    urls = [
        direct,
        site.serve("/page", page("/direct.wav")),
        site.serve("/moved", Reply(status=302, headers={"Location": direct})),
        site.serve("/busy.wav", Reply(status=429), Reply(audio)),
        site.serve("/gone.wav", Reply(status=404)),
        site.serve("/album", page("/direct.wav", "/busy.wav")),
        site.serve("/essay", page()),
        site.serve("/huge.wav", Reply(audio * 30, states_length=False)),
        site.serve("/stall.wav", Reply(audio, stop_after=20_000, stalls=True)),
        site.serve("/short.wav", Reply(audio, stop_after=50_000)),
        site.serve("/unstated.wav", Reply(audio, stop_after=50_000, states_length=False)),
        site.serve("/broken.wav", Reply(status=503)),
        f"{closed_port_url()}/down.wav",
    ]
    manifest = write_manifest(tmp_path / "pieces.csv", urls, ["URL"])
    assert run_transcribe(manifest, tmp_path / "out", *QUICK, "--max_gigabytes", 0.001) == 3
    assert verdicts(tmp_path / "out") == {
        **dict.fromkeys(["direct", "page", "moved", "busy"], ("done", None)),
        "unstated": ("done", "truncated"),
        "gone": ("failed", "removed"),
        "album": ("failed", "playlist"),
        "essay": ("failed", "unsupported_page"),
        "huge": ("failed", "too_large"),
        "stall": ("failed", "timeout"),
        "short": ("failed", "incomplete_download"),
        "broken": ("failed", "server_error"),
        "down": ("failed", "network"),
    }
    assert (site.hits("/gone.wav"), site.hits("/broken.wav")) == (1, 2)
    assert list((tmp_path / "100% scratch").iterdir()) == []

    for name in ("gone", "stall", "short", "broken"):
        site.serve(f"/{name}.wav", Reply(audio))
    before = record_times(tmp_path / "out")
    run_transcribe(manifest, tmp_path / "out", *QUICK, "--max_gigabytes", 0.001)
    assert redone(tmp_path / "out", before) == {"stall", "short", "broken", "down", "essay"}
    run_transcribe(manifest, tmp_path / "out", *QUICK, "--retry_failed", "--end_index", 5)
    assert verdicts(tmp_path / "out")["gone"] == ("done", None)


def test_secrets_are_sent_but_never_kept(tmp_path, site, audio, capfd):
    cookies = tmp_path / "cookies.txt"
    cookies.write_text("127.0.0.1\tFALSE\t/\tFALSE\t0\tsid\thunter2cookie\na malformed hunter2 line\n")
    site.serve("/a.wav", Reply(audio, headers={"Set-Cookie": "other=1"}))
    site.serve("/essay", page())
    root = site.root.replace("://", "://me:hunter2@")
    manifest = write_manifest(
        tmp_path / "pieces.csv", [f"{root}/{name}?token=hunter2" for name in ("a.wav", "absent.wav", "essay")], ["url"]
    )
    before = cookies.read_bytes()
    assert run_transcribe(manifest, tmp_path / "out", "--cookies", cookies, "--verbose") == 3
    path, headers = site.requests[0]
    assert (path[-13:], headers["Cookie"], headers["Authorization"]) == (
        "token=hunter2",
        "sid=hunter2cookie",
        "Basic bWU6aHVudGVyMg==",
    )
    assert cookies.read_bytes() == before
    assert "hunter2" not in str([capfd.readouterr(), metadata(tmp_path / "out"), contents(tmp_path / "out")])


def test_a_proxy_is_used(tmp_path, site, audio):
    site.serve("/a.wav", Reply(audio))
    url = f"{closed_port_url()}/a.wav"
    assert run_transcribe(write_manifest(tmp_path / "pieces.csv", [url]), tmp_path / "out", "--proxy", site.root) == 0
    assert site.requests[0][0] == url


def test_download_only_fills_the_folder_that_a_later_run_uses(tmp_path, site, audio, capsys):
    url, junk = site.serve("/concert.wav", Reply(audio)), site.serve("/junk.wav", Reply(b"sorry" * 500))
    manifest = write_manifest(
        tmp_path / "pieces.csv", [(url, 0, 1), (url, 1, 2), (junk, "", "")], ("source", "start", "end")
    )
    flags = ("--audio_dir", tmp_path / "kept")
    assert run_transcribe(manifest, tmp_path / "out", *flags, "--download_only") == 3
    assert "1 downloaded, 0 already there, 1 failed" in capsys.readouterr().out
    assert [path.read_bytes() for path in (tmp_path / "kept").iterdir()] == [audio]
    assert not (tmp_path / "out").exists()
    site.requests.clear()
    assert run_transcribe(manifest, tmp_path / "out", *flags, "--end_index", 2) == 0
    assert site.requests == []
    assert list(metadata(tmp_path / "out"))[:2] == ["concert_0-1", "concert_1-2"]


def test_a_refusing_site_is_not_burned_through(tmp_path, site, audio, capsys):
    urls = [site.serve(f"/{index}.wav", Reply(status=429)) for index in range(40)]
    manifest = write_manifest(tmp_path / "pieces.csv", [*urls, "source.wav"])
    assert run_transcribe(manifest, tmp_path / "out", "--retries", 0, "--backoff_s", 0.0005) == 3
    messages = capsys.readouterr().err
    assert "refused 3 recordings in a row. Slowing down" in messages
    assert "Leaving its recordings for the next run" in messages
    assert len(site.requests) < 30
    assert set(verdicts(tmp_path / "out").values()) == {
        ("failed", "rate_limited"),
        ("failed", "site_refusing"),
        ("done", None),
    }


def test_downloads_from_one_site_are_spaced(monkeypatch):
    from transforms.fetch.site_gate import SiteGate
    from transforms.work.activity import Stopwatch
    from transforms.work.options import FetchOptions

    clock = [100.0]
    monkeypatch.setattr(
        "transforms.fetch.site_gate.time", type("Clock", (), {"monotonic": staticmethod(lambda: clock[0])})
    )
    monkeypatch.setattr(Stopwatch, "pause", lambda self, seconds: clock.insert(0, clock[0] + seconds))
    gate = SiteGate("www.youtube.com", FetchOptions())
    for _ in range(3):
        gate.enter(Stopwatch(1))
    assert clock[0] == 110


def test_a_live_stream_is_refused(tmp_path, site):
    playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:7\n#EXTINF:2,\npart.ts\n"
    url = site.serve("/radio.m3u8", Reply(playlist.encode(), kind="application/vnd.apple.mpegurl"))
    assert run_transcribe(write_manifest(tmp_path / "pieces.csv", [url]), tmp_path / "out") == 3
    assert list(verdicts(tmp_path / "out").values()) == [("failed", "live")]


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        ("Sign in to confirm you’re not a bot. Use --cookies-from-browser", "bot_check"),
        ("Video unavailable. This content isn't available, try again later.", "rate_limited"),
        ("Private video. Sign in if you've been granted access to this video", "private"),
        ("Video unavailable. The uploader has not made this video available in your country", "geo_blocked"),
        ("Video unavailable. This video has been removed by the uploader", "removed"),
        ("Sign in to confirm your age. This video may be inappropriate for some users.", "login_required"),
        ("Video unavailable. This content isn’t available.", "blocked"),
        ("Video unavailable. This content isn't available.", "blocked"),
        (
            "Video unavailable. This video is restricted. Please check the network administrator restrictions.",
            "blocked",
        ),
        ("Video unavailable. Playback on other websites has been disabled by the video owner", "blocked"),
        ("The following content is not available on this app.", "blocked"),
        ("Video unavailable", "unavailable"),
        ("Something new at https://example.org/copyright", "download_failed"),
    ],
)
def test_youtubes_wording(message, reason):
    assert classify(f"ERROR: [youtube] captcha0000: {message}") == reason


def test_downloads_share_a_downloader_but_no_password_or_folder(tmp_path, site, audio):
    downloaders, options = YtDlpPool(FetchOptions(), None), FetchOptions()
    urls = [site.serve("/a.wav", Reply(audio)).replace("://", "://me:hunter2@"), site.serve("/b.wav", Reply(audio * 2))]
    used, paths = [], []
    for name, url in zip("ab", urls, strict=True):
        paths.append(
            WebDownload(Task(name, name, name, url, url), options, downloaders, Stopwatch(60)).into(tmp_path / name)
        )
        with downloaders.borrow(tmp_path, print, uses_cache=False) as downloader:
            used.append(downloader)
    assert used[0] is used[1]
    assert [(path.parent.name, path.stat().st_size // len(audio)) for path in paths] == [("a", 1), ("b", 2)]
    assert {path for path, headers in site.requests if "Authorization" in headers} == {"/a.wav"}
