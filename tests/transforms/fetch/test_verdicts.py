"""A wrong permanent verdict shrinks a corpus for good."""

import json

import pytest

from formats.errors import RecordingError
from tests.support import (
    metadata,
    piano,
    record_times,
    redone,
    run_transcribe,
    verdicts,
    write_audio,
    write_manifest,
    write_streams,
)
from tests.web import Reply
from transforms.fetch import site_gate
from transforms.fetch.site_requests import with_retries
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions

QUICK = ("--backoff_s", 0.0001, "--retries", 0, "--fetch_threads", 1)
HTML, HLS = "text/html", "application/vnd.apple.mpegurl"


@pytest.fixture
def audio(tmp_path):
    return write_audio(tmp_path / "source.wav", piano(2)).read_bytes()


def playlist(*lines, has_ended=True):
    parts = "".join(line + "\n" if line[0] == "#" else f"#EXTINF:2,\n{line}\n" for line in lines)
    head = f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{7 * (not has_ended)}\n"
    return Reply((head + parts + "#EXT-X-ENDLIST" * has_ended).encode(), kind=HLS)


def run_again(manifest, output):
    """As a new process would, which has forgotten how the site answered. Returns the rows that were tried."""
    site_gate._gates.clear()
    before = record_times(output)
    assert run_transcribe(manifest, output, *QUICK) in (0, 3)
    return redone(output, before)


def test_an_uncertain_verdict_needs_two_runs_to_agree(tmp_path, site, audio):
    part = write_streams(tmp_path / "a.ts", [piano(2)], "mp2").read_bytes()
    site.serve("/part.ts", Reply(part))
    urls = [
        *(
            site.serve(f"/{name}.wav", Reply(b"<html><body>Back soon</body></html>", kind=HTML))
            for name in ("mended", "page")
        ),
        site.serve("/junk.wav", Reply(b"Back soon" * 99)),
        site.serve("/gap.m3u8", playlist("part.ts", "late.ts")),
        site.serve("/radio.m3u8", playlist("part.ts", has_ended=False)),
    ]
    manifest, output = write_manifest(tmp_path / "pieces.csv", urls), tmp_path / "out"
    assert len(run_again(manifest, output)) == 5
    assert [reason for _, reason in verdicts(output).values()] == ["unsupported_page"] * 2 + [
        "not_audio",
        "media_missing",
        "live",
    ]
    site.serve("/mended.wav", Reply(audio))
    site.serve("/late.ts", Reply(part))
    assert len(run_again(manifest, output)) == 5
    site.serve("/radio.m3u8", playlist("part.ts"))
    assert run_again(manifest, output) == {"radio.m3u8"}
    assert [status for status, _ in verdicts(output).values()] == ["done", "failed", "failed", "done", "done"]


def test_rows_that_an_older_run_closed_wrongly_get_one_more_try(tmp_path, site, audio):
    closed = {
        "blocked": ("removed", "[youtube] aaaaaaaaaaA: Video unavailable. This content isn’t available."),
        "bare": ("removed", "[youtube] aaaaaaaaaaA: Video unavailable"),
        "gap": ("removed", "[download] Got error: HTTP Error 404: Not Found. Giving up after 3 retries"),
        "page": ("unsupported_page", "Unsupported URL"),
        "live": ("live", "this is a live stream"),
        "gone": ("removed", "[generic] gone: Unable to download webpage: HTTP Error 404: Not Found"),
    }
    manifest, output = (
        write_manifest(tmp_path / "pieces.csv", [f"{site.root}/{name}.wav" for name in closed]),
        tmp_path / "out",
    )
    run_again(manifest, output)
    for name, (reason, detail) in closed.items():
        path = output / f"records/{name}.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"reason": reason, "detail": detail}))
        site.serve(f"/{name}.wav", Reply(audio))
    assert run_again(manifest, output) == closed.keys() - {"gone"}


def test_a_long_run_of_unavailable_is_a_block(tmp_path, site, audio, plugins, capsys):
    unavailable = Reply(b'{"error": "Video unavailable"}')
    manifest, output = (
        write_manifest(tmp_path / "pieces.csv", [site.serve(f"/tube/{index}", unavailable) for index in range(8)]),
        tmp_path / "out",
    )
    for _ in range(3):
        assert len(run_again(manifest, output)) == 8
    assert "Slowing down" in capsys.readouterr().err

    # With recordings between them, they are dead videos, and the next run closes them.
    site.serve("/a.wav", Reply(audio))
    for index in (1, 4):
        site.serve(f"/tube/{index}", Reply(json.dumps({"url": f"{site.root}/a.wav"}).encode()))
    assert [len(run_again(manifest, output)) for _ in range(3)] == [8, 6, 0]


def test_only_a_success_ends_a_slowdown():
    options = FetchOptions(retries=0, backoff_s=0.0001)
    gate = site_gate.gate_for("http://slow.invalid", options)

    def fail(reason):
        raise RecordingError(reason, "")

    for reason in ("blocked", "bot_check", "forbidden", "removed", "timeout"):
        with pytest.raises(RecordingError):
            with_retries("http://slow.invalid", options, Stopwatch(9), lambda reason=reason: fail(reason))
    assert gate._pause_s() > 0
    with_retries("http://slow.invalid", options, Stopwatch(9), lambda: None)
    assert gate._pause_s() == 0


def test_odd_names_short_previews_lone_entries_and_splices(tmp_path, site, audio, plugins):
    codecs = {"wv": "wavpack", "caf": "pcm_s16be", "w64": "pcm_s16le", "aifc": "pcm_s16be"}
    urls = [
        site.serve(
            f"/{kind}.{kind}",
            Reply(write_audio(tmp_path / f"a.{kind}", piano(2), codec=codec).read_bytes(), kind=f"audio/x-{kind}"),
        )
        for kind, codec in codecs.items()
    ]
    urls += [site.serve("/download.php", Reply(audio)) + "?file=a.wav", site.serve("/get.cgi", Reply(audio))]
    feed = (
        f'<?xml version="1.0"?><rss><channel><item><title>A</title><enclosure url="{urls[0]}"/></item></channel></rss>'
    )
    urls.append(site.serve("/feed", Reply(feed.encode(), kind="text/xml")))
    for name, start_s in (("first", 0), ("second", 40)):
        site.serve(
            f"/{name}.ts", Reply(write_streams(tmp_path / "a.ts", [piano(2)], "mp2", start_s=start_s).read_bytes())
        )
    urls.append(site.serve("/spliced.m3u8", playlist("first.ts", "#EXT-X-DISCONTINUITY", "second.ts")))
    urls.append(site.serve("/tube/preview", Reply(json.dumps({"url": urls[4], "duration": 300}).encode())))
    manifest = write_manifest(
        tmp_path / "pieces.csv", [*((url, "") for url in urls), ("source.wav", "5:00")], ("source", "duration")
    )

    for output in ("downloaded", "kept"):
        assert run_transcribe(manifest, tmp_path / output, "--audio_dir", tmp_path / "audio") == 0
        rows = metadata(tmp_path / output)
        assert {name: row["flags"][0] for name, row in rows.items() if row["reason"]} == {
            "preview": "truncated",
            "source": "truncated",
        }
        assert rows["spliced.m3u8"]["duration_s"] == pytest.approx(4, abs=0.2)
    assert not {path.suffix for path in (tmp_path / "audio").iterdir()} & {".php", ".cgi"}


def test_excerpts_of_one_concert_share_its_download(tmp_path, site, audio, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    urls = [
        site.serve("/a.wav", Reply(audio)),
        site.serve("/b.wav", Reply(audio)),
        site.serve("/c.wav", Reply(status=404)),
    ]
    rows = [(url, index / 20, 1.5) for index in range(20) for url in urls]
    assert (
        run_transcribe(write_manifest(tmp_path / "pieces.csv", rows, ("source", "start", "end")), tmp_path / "out") == 3
    )
    # yt-dlp glances at a file before it downloads it.
    assert [site.hits(f"/{name}.wav") for name in "abc"] == [2, 2, 1]
    assert list((tmp_path / "scratch").iterdir()) == []
