"""A video site and its search, for the real yt-dlp. The test's server gives each page as JSON."""

import os

from yt_dlp.extractor.common import InfoExtractor, SearchInfoExtractor
from yt_dlp.utils import ExtractorError


class LoopbackTubeIE(InfoExtractor):
    _VALID_URL = r"http://127\.0\.0\.1:\d+/tube/(?P<id>\w+)"

    def _real_extract(self, url):
        name = self._match_id(url)
        page = self._download_json(url, name)
        if "error" in page:
            raise ExtractorError(page["error"], expected=True)
        return {"id": name, "title": name, "ext": "wav"} | page


class LoopbackSearchIE(SearchInfoExtractor):
    _SEARCH_KEY = "loopsearch"

    def _search_results(self, query):
        root = os.environ["LOOPBACK_SITE"]
        for name, title, seconds in self._download_json(
            f"{root}/search/{query.split(',')[0].split()[-1]}", query, query={"q": query}
        ):
            yield self.url_result(f"{root}/tube/{name}", LoopbackTubeIE, name, title, duration=seconds)
