"""Made-up replies for yt-dlp's real YouTube extractors. Only `YoutubeDL.urlopen` is replaced, so no socket opens.

The replies follow the extractors' source; none was recorded from the site.
"""

import io
import json
from urllib.parse import urlsplit

from yt_dlp import YoutubeDL
from yt_dlp.extractor import gen_extractor_classes
from yt_dlp.networking import Request, Response
from yt_dlp.networking.exceptions import HTTPError

from transforms.fetch import site_gate

ROOT = "https://www.youtube.com"
CHANNEL_ID = "UC" + "a" * 22
INCOMPLETE = {"responseContext": {}}
AUDIO = {
    "itag": 251,
    "mimeType": 'audio/webm; codecs="opus"',
    "audioQuality": "AUDIO_QUALITY_MEDIUM",
    "quality": "tiny",
}


class FakeYouTube:
    def __init__(self, monkeypatch, sound=b""):
        self.sound = sound
        self.refusals = {}
        """YouTube's reason for not playing a video, by its number."""
        self.audio = AUDIO | {"url": "https://r1.googlevideo.com/videoplayback?x=1"}
        self.pages = {}
        """Initial data or an HTTP status, by path with its query, by continuation token, or by search query."""
        self.played = []
        self.searched = []
        monkeypatch.setattr(YoutubeDL, "urlopen", lambda _, request: self._open(request))
        monkeypatch.setattr(YoutubeDL, "add_default_info_extractors", _add_youtube_extractors)
        monkeypatch.setattr("yt_dlp.cache.Cache.enabled", False)
        monkeypatch.setattr(site_gate, "_gates", {})

    def _open(self, request):
        request = Request(request) if isinstance(request, str) else request
        reply = self._answer(urlsplit(request.url), json.loads(request.data) if request.data else {})
        status = reply if isinstance(reply, int) else 200
        body = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        if isinstance(reply, dict) and not request.data:
            body = b"<html><script>var ytInitialData = " + body + b";</script></html>"
        response = Response(io.BytesIO(body), request.url, {"Content-Length": str(len(body))}, status)
        if status >= 400:
            raise HTTPError(response)
        return response

    def _answer(self, url, posted):
        if "googlevideo" in url.netloc:
            return self.sound
        if url.path.endswith("/player"):
            return self._player(posted["videoId"])
        if url.path.endswith("/search"):
            self.searched.append(posted["query"])
            return self.pages[posted["query"]]
        if "url" in posted:
            return self.pages.get(posted["url"].removeprefix(ROOT), 404)
        key = posted.get("continuation") or "?".join(filter(None, (url.path, url.query)))
        return self.pages.get(key, {"contents": {"x": 1}})

    def _player(self, name):
        number = int(name[3:10])
        if self.played[-1:] != [number]:
            self.played.append(number)
        if reason := self.refusals.get(number):
            return {"playabilityStatus": {"status": "ERROR", "reason": reason}}
        return {
            "playabilityStatus": {"status": "OK"},
            "streamingData": {"adaptiveFormats": [self.audio]},
            "videoDetails": {"videoId": name, "title": name, "lengthSeconds": "1"},
        }


def _add_youtube_extractors(downloader):
    """Adding all the others would take most of a test's time."""
    for extractor in gen_extractor_classes():
        if extractor.ie_key().startswith("Youtube"):
            downloader.add_info_extractor(extractor)


def video_id(number):
    return f"vid{number:07d}A"


def watch_url(number):
    return f"{ROOT}/watch?v={video_id(number)}"


def video(number, title=None, kind="playlistVideoRenderer", **more):
    return {kind: {"videoId": video_id(number), "title": {"simpleText": title or f"Piece {number}"}, **more}}


def continuation(token):
    return {"continuationItemRenderer": {"continuationEndpoint": {"continuationCommand": {"token": token}}}}


def next_page(items):
    return {"onResponseReceivedActions": [{"appendContinuationItemsAction": {"continuationItems": items}}]}


def _sections(items):
    return {"sectionListRenderer": {"contents": [{"itemSectionRenderer": {"contents": items}}]}}


def _tab(items, **tab):
    tabs = [{"tabRenderer": {"selected": True, "content": _sections(items), **tab}}]
    return {"twoColumnBrowseResultsRenderer": {"tabs": tabs}}


def playlist(items):
    return {
        "contents": _tab([{"playlistVideoListRenderer": {"contents": items}}]),
        "metadata": {"playlistMetadataRenderer": {"title": "Studies"}},
    }


def channel_tab(name, items, channel_id=CHANNEL_ID):
    return {
        "contents": _tab(items, title=name),
        "metadata": {"channelMetadataRenderer": {"title": "Ann", "externalId": channel_id}},
    }


def with_tabs(page, *paths):
    """Add links to a channel's other tabs."""
    for path in paths:
        tab = {"title": path.rpartition("/")[2], "endpoint": {"commandMetadata": {"webCommandMetadata": {"url": path}}}}
        page["contents"]["twoColumnBrowseResultsRenderer"]["tabs"].append({"tabRenderer": tab})
    return page


def shelf(path, *items):
    endpoint = {"commandMetadata": {"webCommandMetadata": {"url": path}}}
    content = {"gridRenderer": {"items": list(items)}}
    return {"shelfRenderer": {"title": {"simpleText": "A shelf"}, "endpoint": endpoint, "content": content}}


def alert(text):
    return {"alerts": [{"alertRenderer": {"type": "ERROR", "text": {"simpleText": text}}}]}


def search_results(items):
    return {"contents": {"twoColumnSearchResultsRenderer": {"primaryContents": _sections(items)}}}
