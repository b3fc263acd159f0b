"""Keep the credentials in URLs out of logs, tables and pages."""

import re

_USER_INFO = re.compile(r"(?<=://)[^/\s?#]*@")
# A signature changes each time a link is issued, and says nothing of which file it is.
_SIGNATURE_NAMES = r"x-amz-[\w-]+|x-goog-[\w-]+|signature|sig|expires|awsaccesskeyid|googleaccessid|key-pair-id|policy"
_SIGNATURE = re.compile(rf"(?<=[?&;])({_SIGNATURE_NAMES})=[^&\s#]*", re.IGNORECASE)
_IS_SIGNED = re.compile(r"[?&;#](?:x-amz-signature|x-goog-signature|signature|sig)=", re.IGNORECASE)

_KEY_KINDS = "api|access|secret|auth|private|app|client|consumer|developer|subscription|session|security|signing|user"
# These names hold a credential whatever their value.
_CREDENTIAL_NAMES = (
    r"[\w.-]*(?:token|secret|passw(?:or)?d|passphrase|pwd|credentials?|jwt|hmac|authorization|authentication"
    rf"|auth(?:[_-]?(?:code|signature))?|sess(?:ion)?[_-]?id|(?:{_KEY_KINDS})[_.-]?key(?:[_-]?id)?)(?:[_-]?v?\d+|_*)"
    r"|pass|sig|(?:x-amz-|x-goog-)?signature|googleaccessid|hdnts|hdnea"
)
# These may name a musical key, a catalogue code or a recording session, so only a random-looking value is hidden.
# `rlkey` and `resourcekey` are part of the address of a public Dropbox or Google Drive file.
_AMBIGUOUS_NAMES = (
    r"(?!rlkey=|resourcekey=)(?:[\w.-]*(?:key|session)|code|sid"
    r"|(?:[\w.-]*[_.-])?(?:key|auth|session|token|secret|password|credential|jwt|hmac)[_.-][\w.-]*)"
)
_RANDOM_VALUE = (
    r"(?-i:AIza)|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}(?![\w./%])"
    r"|(?![^&\s#]*\.[a-z][a-z0-9]{1,3}(?:[&\s#]|$))[^&\s#]{0,200}?(?<![a-z0-9])(?=[a-z]*\d+[a-z]+\d)[a-z0-9]{16}"
)
_CREDENTIAL = re.compile(
    rf"(?<=[?&;#])({_CREDENTIAL_NAMES}|{_AMBIGUOUS_NAMES}(?==(?:{_RANDOM_VALUE})))=[^&\s#]*", re.IGNORECASE
)


def redacted(text: str) -> str:
    """`text` with the credentials of any URL in it hidden. Other parameters are left as they are.

    A user name and password are removed. The values of tokens, API keys and a signed URL's parameters become `***`.
    """
    may_hold_any = ("://" in text or "?" in text) and ("=" in text or "@" in text)
    if not may_hold_any:
        return text
    if _IS_SIGNED.search(text):
        text = _SIGNATURE.sub(r"\1=***", text)
    return _CREDENTIAL.sub(r"\1=***", _USER_INFO.sub("", text))


def without_signature(url: str) -> str:
    """`url` without the parts that change when a link is signed again, so that it identifies the file.

    It may still hold secrets, so store only its digest.
    """
    return _SIGNATURE.sub(r"\1=", _USER_INFO.sub("", url)) if "=" in url or "@" in url else url
