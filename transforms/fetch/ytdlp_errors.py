"""Turn yt-dlp's messages into reason codes."""

import re

# In order: YouTube words a block on the caller much like a dead video, and a block must never count as permanent.
_REASONS = (
    ("bot_check", r"not a bot|captcha"),
    ("rate_limited", r"http error 429|too many requests|try again later|rate.limit"),
    ("geo_blocked", r"in your country|geo.?restrict|from your location|http error 451"),
    ("private", r"private video|video is private"),
    (
        "login_required",
        r"confirm your age|age.restricted|members.only|join this channel|registered users|http error 40[17]",
    ),
    ("forbidden", r"http error 403"),
    ("not_yet_available", r"live event will begin|premieres in"),
    ("timeout", r"timed out|http error 408"),
    ("server_error", r"http error 5\d\d"),
    (
        "incomplete_download",
        r"more expected|incomplete ?read|content too short|downloaded \d+ bytes, expected|did not get any data",
    ),
    (
        "removed",
        r"http error 4(04|10)|been removed|no longer available|been terminated|copyright|video (is )?unavailable",
    ),
    ("unsupported_page", r"unsupported url"),
    ("network", r"connection|name resolution|name or service|getaddrinfo|unreachable|ssl|proxy|transporterror"),
)

RETRIED_AT_ONCE = frozenset({"rate_limited", "timeout", "server_error", "incomplete_download", "network"})
REFUSALS = frozenset({"bot_check", "rate_limited", "forbidden"})


def classify(message: str) -> str:
    # A URL or a file's title may hold any of the telltale words.
    words = re.sub(r"\w+://\S+", "", re.sub(r"^(ERROR: )?\[[\w:]+\] .*?: ", "", message)).lower()
    return next((reason for reason, pattern in _REASONS if re.search(pattern, words)), "download_failed")
