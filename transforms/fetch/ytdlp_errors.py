"""Turn yt-dlp's messages into reason codes, and group the codes by how they are retried."""

import re

from transforms.fetch.setup_faults import SETUP_REASON

# The first match wins. Blocks come first: YouTube words them much like a dead video, and they are never permanent.
_REASONS = (
    ("bot_check", r"not a bot|captcha"),
    ("rate_limited", r"http error 429|too many requests|try again later|rate.limit"),
    (
        "blocked",
        r"content isn.?t available|administrator|restricted mode|playback on other websites|on this app|"
        r"latest version of youtube|needs to be reloaded|no longer supported in this|"
        r"ip (address )?is (likely )?(being )?blocked|"
        r"player responses? (are|is) invalid|failed to extract any player response|error code: 15[23]|"
        r"playback on certain sites|watch (this )?(video )?on youtube",
    ),
    ("geo_blocked", r"in your country|geo.?restrict|from your location|http error 451"),
    ("private", r"private video|(video|playlist) is private"),
    (
        "login_required",
        r"confirm your age|age.restricted|members.only|join this channel|registered users|http error 40[17]|"
        r"premium members|requires payment|sign in",
    ),
    ("forbidden", r"http error 403"),
    (
        "not_yet_available",
        r"live event will begin|premieres in|live event has ended|processing this video|being processed",
    ),
    ("timeout", r"timed out|http error 408"),
    ("server_error", r"http error 5\d\d"),
    (
        "incomplete_download",
        r"more expected|incomplete ?read|content too short|downloaded \d+ bytes, expected|did not get any data|"
        r"incomplete (yt initial )?data received",
    ),
    # The page is there, so its media may be back tomorrow.
    ("media_missing", r"fragment.*not found|(got error|video data|m3u8|mpd).*http error 4(04|10)"),
    ("removed", r"http error 4(04|10)|been removed|no longer available|been terminated|copyright|does not exist"),
    ("unavailable", r"video (is )?(unavailable|not available)"),
    ("unsupported_page", r"unsupported url"),
    ("network", r"connection|name resolution|name or service|getaddrinfo|unreachable|ssl|proxy|transporterror"),
)

_NO_YOUTUBE_FORMAT = re.compile(r"\[youtube\] [\w-]+: (Requested format is not available|No video formats found)")

RETRIED_AT_ONCE = frozenset({"rate_limited", "timeout", "server_error", "incomplete_download", "network"})
REFUSALS = frozenset({"bot_check", "rate_limited", "forbidden", "blocked", SETUP_REASON})
# The download ended, but what it held is not a recording.
CONTENT_REASONS = frozenset({"not_audio", "empty_file", "no_audio_stream", "no_samples", "too_short"})
# A transient fault of the site can cause these too. They are permanent once two runs agree.
UNCERTAIN_REASONS = CONTENT_REASONS | {"unavailable", "media_missing", "unsupported_page"}


def classify(message: str) -> str:
    """Return the reason code for an error message of yt-dlp's."""
    # YouTube said that the video is playable, or else the message would be its reason.
    if _NO_YOUTUBE_FORMAT.search(message):
        return SETUP_REASON
    # A URL or a file's title may hold any of the patterns' words.
    words = re.sub(r"\w+://\S+", "", re.sub(r"^(ERROR: )?\[[\w:]+\] [^:]*?(?<!error): ", "", message)).lower()
    return next((reason for reason, pattern in _REASONS if re.search(pattern, words)), "download_failed")


def reason_today(reason: str, detail: str) -> str:
    """Return a stored reason under the current rules. Older records say `removed` for blocks and missing media too."""
    return classify(detail) if reason == "removed" and classify(detail) != "download_failed" else reason
