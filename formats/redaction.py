"""Keep the credentials in URLs out of logs, tables and pages."""

import re
import urllib.parse

_USER_INFO = re.compile(r"(?<=://)[^/\s?#]*@")
# A signature changes each time a link is issued, and says nothing of which file it is.
_SIGNATURE_NAMES = r"x-amz-[\w-]+|x-goog-[\w-]+|signature|sig|expires|awsaccesskeyid|googleaccessid|key-pair-id|policy"
_SIGNATURE = re.compile(rf"(?<=[?&;])({_SIGNATURE_NAMES})=[^&\s#]*", re.IGNORECASE)
_IS_SIGNED = re.compile(r"[?&;#](?:x-amz-signature|x-goog-signature|signature|sig)=", re.IGNORECASE)

_KEY_KINDS = "api|access|secret|auth|private|app|client|consumer|developer|subscription|session|security|signing|user"
# These names hold a credential whatever their value. Forms nest them in brackets, as in `user[password]`.
_CREDENTIAL_NAMES = (
    r"[\w.\[\]%-]*(?:token|secret|passw(?:or)?d|passphrase|passcode|pwd|credentials?|jwt|hmac|authorization"
    r"|authentication|(?:secret|password)[_-]?(?:code|hash|value)|auth(?:[_-]?(?:code|signature))?|sess(?:ion)?[_-]?id"
    rf"|(?:{_KEY_KINDS})[_.-]?key(?:[_-]?id)?)(?:[_-]?v?\d+|_*|\]|%5D)"
    r"|pass|sig|(?:x-amz-|x-goog-)?signature|googleaccessid|hdnts|hdnea"
)
# These may name a musical key, a catalogue code or a recording session, so only a random-looking value is hidden.
# `rlkey` and `resourcekey` are part of the address of a public Dropbox or Google Drive file.
_AMBIGUOUS_NAMES = (
    r"(?!rlkey=|resourcekey=)(?:[\w.-]*(?:key|session)|code|sid"
    r"|(?:[\w.-]*[_.-])?(?:key|auth|session|token|secret|password|credential|jwt|hmac)[_.-][\w.-]*)"
)
# The bound on a name's length keeps the search linear.
_PARAMETER = r"(?<=[?&;#])(?=[^=&\s]{{1,100}}=)({})=([^&\s#]*)"
_CREDENTIAL = re.compile(_PARAMETER.format(_CREDENTIAL_NAMES), re.IGNORECASE)
_AMBIGUOUS = re.compile(_PARAMETER.format(_AMBIGUOUS_NAMES), re.IGNORECASE)

_GOOGLE_KEY_OR_UUID = re.compile(r"(?-i:AIza)|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}(?![\w./%])", re.IGNORECASE)
_FILE_EXTENSION = re.compile(r"\.[a-z][a-z0-9]{1,3}$", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]?[a-z]{2,}")
_MIN_RANDOM_LENGTH = 16


def redacted(text: str) -> str:
    """`text` with the credentials of any URL in it hidden. Other parameters are left as they are.

    A user name and password are removed. The values of tokens, API keys and a signed URL's parameters become `***`.
    """
    may_hold_any = ("://" in text or "?" in text) and ("=" in text or "@" in text)
    if not may_hold_any:
        return text
    if _IS_SIGNED.search(text):
        text = _SIGNATURE.sub(r"\1=***", text)
    text = _CREDENTIAL.sub(r"\1=***", _USER_INFO.sub("", text))
    return _AMBIGUOUS.sub(lambda found: f"{found[1]}=***" if _looks_random(found[2]) else found[0], text)


def _looks_random(value: str) -> bool:
    """Whether a parameter's value looks generated, and not like words, a date, a catalogue number or a file's name."""
    if _GOOGLE_KEY_OR_UUID.match(value):
        return True
    if _FILE_EXTENSION.search(value):
        return False
    runs = re.findall(r"[A-Za-z0-9]+", urllib.parse.unquote(value))
    if any(len(run) >= _MIN_RANDOM_LENGTH and _is_random_run(run) for run in runs):
        return True
    # Base64 has its own separators, so its runs can be short. It changes case too often to form words.
    text = " ".join(runs)
    capitals, small = sum(map(str.isupper, text)), sum(map(str.islower, text))
    in_words = sum(len(word) for word in _WORD.findall(text) if _vowel_share(word) >= 0.25)
    is_mixed_case = min(capitals, small) >= 5 and sum(map(len, runs)) >= _MIN_RANDOM_LENGTH
    return is_mixed_case and in_words < (capitals + small) / 2


def _is_random_run(run: str) -> bool:
    """Whether a long run of letters and digits mixes the two, is longer than a timestamp, or lacks vowels."""
    if run.isdigit():
        return len(run) >= 20
    if run.isalpha():
        return len(run) >= 24 and _vowel_share(run) < 0.3
    return bool(re.search(r"\d[A-Za-z]+\d", run))


def _vowel_share(letters: str) -> float:
    return sum(letter in "aeiouy" for letter in letters.lower()) / len(letters)


def without_signature(url: str) -> str:
    """`url` without the parts that change when a link is signed again, so that it identifies the file.

    It may still hold secrets, so store only its digest.
    """
    return _SIGNATURE.sub(r"\1=", _USER_INFO.sub("", url)) if "=" in url or "@" in url else url
