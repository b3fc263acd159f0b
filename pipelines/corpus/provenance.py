"""Which auxiliary networks a run uses. They are recorded with each row, but are no part of the settings stamp."""

from formats.corpus.info import CorpusInfo
from formats.corpus.measures import Provenance
from formats.digests import sha256
from model.core.assets import ASSETS

_DIGITS = 16


def provenance(info: CorpusInfo, has_second_opinion: bool) -> Provenance:
    """Return the digests of the weights, other than the model's, that a run with these settings uses."""
    used = Provenance(solo_weights=_digest("piano_solo*"))
    # The key-release network runs only to convert the model's own offsets.
    if info.adjustments.get("offsets") == "key_release":
        used["key_release_weights"] = _digest("key_releases.*")
    if has_second_opinion:
        used["second_opinion_weights"] = _digest("compact.safetensors")
    return used


def _digest(pattern: str) -> str:
    return sha256(b"".join(path.read_bytes() for path in sorted(ASSETS.glob(pattern))))[:_DIGITS]
