"""Problems of the caller's yt-dlp installation, which yt-dlp reports only as warnings."""

import logging
import re
import threading
from typing import NamedTuple

logger = logging.getLogger(__name__)

SETUP_REASON = "downloader_setup"
_UPGRADE = "pip install --upgrade 'yt-dlp[default,deno]'"


class _Fault(NamedTuple):
    warning: str
    """A pattern that matches yt-dlp's warning."""
    cause: str
    remedy: str


_FAULTS = (
    _Fault(r"No supported JavaScript runtime", "yt-dlp has no JavaScript runtime", f"Install one: {_UPGRADE}"),
    _Fault(
        r"(Signature|n challenge) solving failed",
        "yt-dlp cannot solve YouTube's JavaScript challenge",
        f"Upgrade it and its runtime: {_UPGRADE}",
    ),
    _Fault(
        r"SABR",
        "YouTube offers this session SABR streams, which yt-dlp cannot download",
        f"Upgrade it ({_UPGRADE}), or try other --cookies, or none.",
    ),
    _Fault(
        r"PO Token",
        "YouTube asks for a PO token",
        "Install a PO token provider plug-in for yt-dlp: see https://github.com/yt-dlp/yt-dlp/wiki/PO-Token-Guide",
    ),
)
# For its default clients, yt-dlp drops such formats without a warning.
_UNEXPLAINED = _Fault(
    "",
    "YouTube offered no usable format, as when it requires a PO token or SABR streaming",
    f"Upgrade yt-dlp ({_UPGRADE}). If that fails, install a PO token provider plug-in for it.",
)


class SetupFaults:
    """A logger for yt-dlp that shows each set-up fault once, with its remedy.

    All other messages are dropped: they quote URLs whole, and failures also arrive as exceptions.
    """

    def __init__(self) -> None:
        self._seen: list[_Fault] = []
        self._lock = threading.Lock()

    def debug(self, message: str) -> None:
        """Drop a message."""

    info = error = debug

    def warning(self, message: str) -> None:
        """Show the fault that a yt-dlp warning reports, if there is one."""
        for fault in _FAULTS:
            if re.search(fault.warning, str(message)):
                self._show(fault)

    def explain(self, detail: str) -> str:
        """Return the detail of a download that found no format, with the likely causes added."""
        if not self._seen:
            self._show(_UNEXPLAINED)
        return f"{detail} ({'; '.join(fault.cause for fault in self._seen)})"

    def show_causes_in(self, detail: str) -> None:
        """Show the faults that `explain` named in another process."""
        for fault in (*_FAULTS, _UNEXPLAINED):
            if fault.cause in detail:
                self._show(fault)

    def _show(self, fault: _Fault) -> None:
        with self._lock:
            if fault not in self._seen:
                self._seen.append(fault)
                logger.warning("Downloads may fail: %s. %s", fault.cause, fault.remedy)
