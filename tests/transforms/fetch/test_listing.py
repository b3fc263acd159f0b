"""Listings through yt-dlp's real YouTube extractors."""

import pytest

from pipelines.finding.listing import YOUTUBE, Lister
from tests.ytdlp import fake_youtube as yt
from transforms.work.options import FetchOptions


@pytest.fixture
def youtube(monkeypatch):
    return yt.FakeYouTube(monkeypatch)


def listed(url):
    """Returns the sources, and the lists that failed."""
    found, failures = {}, []
    Lister(FetchOptions(download_interval_s=0, retries=0), ()).list_into(found, url, YOUTUBE, failures)
    return [row["source"] for row in found.values()], [url for url, _ in failures]


def test_a_tab_that_fails_loses_no_other_tab_of_its_channel(youtube):
    videos, shorts = ([yt.video(number, kind="videoRenderer")] for number in (1, 2))
    youtube.pages = {
        "/@ann/videos": yt.with_tabs(yt.channel_tab("Videos", videos), "/@ann/streams", "/@ann/shorts"),
        "/@ann/streams": yt.alert("This playlist type is unviewable."),
        "/@ann/shorts": yt.channel_tab("Shorts", shorts),
    }
    assert listed(f"{yt.ROOT}/@ann") == ([yt.watch_url(1), yt.watch_url(2)], [f"{yt.ROOT}/@ann/streams"])


def test_a_video_never_passes_for_the_playlist_that_its_link_names(youtube):
    link = f"{yt.watch_url(1)}&list=PLa"
    youtube.pages = {"/playlist?list=PLa": yt.playlist([yt.video(2)])}
    assert listed(link) == ([yt.watch_url(1), yt.watch_url(2)], [])
    youtube.pages = {"/playlist?list=PLa": yt.alert("The playlist does not exist.")}
    assert listed(link) == ([yt.watch_url(1)], [f"{yt.ROOT}/playlist?list=PLa"])
