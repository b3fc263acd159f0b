"""Ask a site for something through yt-dlp: in its turn, again after a passing fault, and with a reason if it fails."""

import contextlib
import re
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from formats.errors import RecordingError
from formats.redaction import redacted
from transforms.fetch.site_gate import gate_for
from transforms.fetch.ytdlp_errors import REFUSALS, RETRIED_AT_ONCE, classify
from transforms.storage.folder import StorageError
from transforms.work.activity import Stopwatch
from transforms.work.options import FetchOptions

_RESULT = TypeVar("_RESULT")


class UnavailableError(RecordingError):
    """`streak` names the run of such answers that it was in, so that all can be tried again if that was a block."""

    def __init__(self, reason: str, detail: str, streak: str = "") -> None:
        super().__init__(reason, detail)
        self.streak = streak


def asked_patiently(
    url: str, options: FetchOptions, stopwatch: Stopwatch, ask: Callable[[], _RESULT], earlier_reason: str = ""
) -> _RESULT:
    gate, attempt = gate_for(url, options), 0
    gate.enter(stopwatch)
    while True:
        try:
            result = ask()
        except RecordingError as error:
            if error.reason in RETRIED_AT_ONCE and attempt < options.retries:
                stopwatch.pause(options.backoff_s * 2**attempt)
                attempt += 1
                continue
            if error.reason in REFUSALS:
                gate.report(was_refused=True)
            # A resumed run asks for all the dead videos in a row, which is no sign of a block.
            elif error.reason == "unavailable" != earlier_reason:
                streak, is_block = gate.report_unavailable()
                detail = error.detail + " (as were the recordings before it, which suggests a block)" * is_block
                raise UnavailableError("blocked" if is_block else error.reason, detail, streak) from None
            raise
        gate.report(was_refused=False)
        return result


@contextlib.contextmanager
def explained_errors(url: str, options: FetchOptions, folder: Path) -> Iterator[None]:
    from yt_dlp.utils import YoutubeDLError

    try:
        yield
    except YoutubeDLError as error:
        message = re.sub(r"^ERROR: \s*|\s*\(caused by .*|; please report this issue.*", "", str(error), flags=re.DOTALL)
        message = redacted(message)
        for address in filter(None, (url, options.proxy)):
            if password := urllib.parse.urlsplit(address if "://" in address else f"//{address}").password:
                message = message.replace(password, "***")
        if re.search(r"No space left|Disk quota|unable to (write|open for writing)", message, re.IGNORECASE):
            raise StorageError(f"Cannot write a download into {folder}: {message}") from None
        raise RecordingError(classify(str(error)), message) from None
