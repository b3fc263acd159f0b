"""Keep the credentials in URLs out of logs, tables and pages."""

import re

_USER_INFO = re.compile(r"(?<=://)[^/\s?#]*@")
# A signature changes each time a link is issued, and says nothing of which file it is.
_SIGNATURE_NAMES = r"x-amz-[\w-]+|x-goog-[\w-]+|signature|sig|expires|awsaccesskeyid|googleaccessid|key-pair-id|policy"
_SECRET_NAMES = r"[\w.-]*(?:token|secret|passw(?:or)?d|pwd|auth|key|credential|session|jwt|hmac)[\w.-]*|pass|code"
_SIGNATURE = re.compile(rf"(?<=[?&;])({_SIGNATURE_NAMES})=[^&\s#]*", re.IGNORECASE)
_SECRET = re.compile(rf"(?<=[?&;#])({_SIGNATURE_NAMES}|{_SECRET_NAMES})=[^&\s#]*", re.IGNORECASE)


def redacted(text: str) -> str:
    may_hold_any = ("://" in text or "?" in text) and ("=" in text or "@" in text)
    return _SECRET.sub(r"\1=***", _USER_INFO.sub("", text)) if may_hold_any else text


def without_signature(url: str) -> str:
    """What identifies the file. It may still hold secrets, so store only its digest."""
    return _SIGNATURE.sub(r"\1=", _USER_INFO.sub("", url)) if "=" in url or "@" in url else url
