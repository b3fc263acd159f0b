"""Turn yt-dlp's messages into reason codes, and say which verdicts are certain."""

import re

# In order: YouTube words a block on the caller much like a dead video, and a block must never count as permanent.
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
    ("private", r"private video|video is private"),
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
        r"more expected|incomplete ?read|content too short|downloaded \d+ bytes, expected|did not get any data",
    ),
    # The page is there, so its media may be back tomorrow.
    ("media_missing", r"fragment.*not found|(got error|video data|m3u8|mpd).*http error 4(04|10)"),
    ("removed", r"http error 4(04|10)|been removed|no longer available|been terminated|copyright|does not exist"),
    ("unavailable", r"video (is )?(unavailable|not available)"),
    ("unsupported_page", r"unsupported url"),
    ("network", r"connection|name resolution|name or service|getaddrinfo|unreachable|ssl|proxy|transporterror"),
)

RETRIED_AT_ONCE = frozenset({"rate_limited", "timeout", "server_error", "incomplete_download", "network"})
REFUSALS = frozenset({"bot_check", "rate_limited", "forbidden", "blocked"})
# For a download, a passing fault of the site gives these too. They are permanent once two runs agree.
UNCERTAIN_REASONS = frozenset(
    {
        "unavailable",
        "media_missing",
        "unsupported_page",
        "not_audio",
        "empty_file",
        "no_audio_stream",
        "no_samples",
        "too_short",
    }
)


def classify(message: str) -> str:
    # A URL or a file's title may hold any of the telltale words.
    words = re.sub(r"\w+://\S+", "", re.sub(r"^(ERROR: )?\[[\w:]+\] [^:]*?(?<!error): ", "", message)).lower()
    return next((reason for reason, pattern in _REASONS if re.search(pattern, words)), "download_failed")


def reason_today(reason: str, detail: str) -> str:
    """Records may hold `removed` for what is now told apart from it."""
    return classify(detail) if reason == "removed" and classify(detail) != "download_failed" else reason
