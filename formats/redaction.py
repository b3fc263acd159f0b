"""Keep the credentials in URLs out of logs, tables and pages."""

import re

_USER_INFO = re.compile(r"(?<=://)[^/\s?#]*@")
# A signature changes each time a link is issued, and says nothing of which file it is.
_SIGNATURE_NAMES = r"x-amz-[\w-]+|x-goog-[\w-]+|signature|sig|expires|awsaccesskeyid|googleaccessid|key-pair-id|policy"
_SECRET_NAMES = r"[\w.-]*(?:token|secret|passw(?:or)?d|pwd|auth|key|credential|session|jwt|hmac)[\w.-]*|pass|code"
_SIGNATURE = re.compile(rf"(?<=[?&;])({_SIGNATURE_NAMES})=[^&\s#]*", re.IGNORECASE)
_SECRET = re.compile(rf"(?<=[?&;#])({_SIGNATURE_NAMES}|{_SECRET_NAMES})=[^&\s#]*", re.IGNORECASE)


def redacted(text: str) -> str:
    return _SECRET.sub(r"\1=***", _USER_INFO.sub("", text)) if "://" in text or "?" in text else text


def without_signature(url: str) -> str:
    """What identifies the file. It may still hold secrets, so store only its digest."""
    return _SIGNATURE.sub(r"\1=", _USER_INFO.sub("", url))
