"""A large finished corpus, cloned from one real record, with fingerprints of its own for each recording."""

import base64
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from formats.corpus.records import Record
from formats.digests import text_digest

DUPLICATE_EVERY = 100
_LINKS_PER_FILE = 50_000
# As many as a piece of seven minutes has.
_WORK_HASHES = 500


def clone_source(number: int) -> str:
    """Return the URL of a clone. It is never contacted."""
    return f"https://example.org/recordings/{number:07}.mp3"


def clone_records(corpus: Path, numbers: range, write: Callable[[str, bytes], object] | None = None) -> None:
    """Each hundredth is a copy of the one before it. Outputs are hard links, unless `write` takes the files."""
    model = Record.from_bytes(min((corpus / "records").glob("[!0-9]*.json")).read_bytes())
    assert model
    outputs = {name: (corpus / name).read_bytes() for name in model.files}
    origins: dict[str, str] = {}
    for number in numbers:
        rng = np.random.default_rng(number - (number % DUPLICATE_EVERY == DUPLICATE_EVERY - 1))
        landmarks = np.stack([np.sort(rng.integers(1 << 40, size=160)), rng.integers(400_000, size=160)], axis=1)
        name, identity = f"{number:07}", text_digest(f"{clone_source(number)}\n")
        paths = {old: old.replace(model.id, name) for old in model.files}
        record = replace(model, id=name, key=identity, identity=identity, source=clone_source(number), input={})
        record.files = {paths[old]: written for old, written in model.files.items()}
        record.measures = model.measures.copy()
        record.measures["landmarks"] = landmarks.ravel().tolist()
        record.measures["place"] = identity
        fingerprint = (rng.integers(1 << 30, size=_WORK_HASHES) | 3 << 30).astype("<u4")
        record.measures["work_fingerprint"] = base64.b64encode(fingerprint.tobytes()).decode()
        for old, new in paths.items():
            if write:
                write(new, outputs[old])
            elif old not in origins or not number % _LINKS_PER_FILE:
                origins[old] = str(corpus / new)
                (corpus / new).write_bytes(outputs[old])
            else:
                os.link(origins[old], f"{corpus}/{new}")
        (write or (lambda path, data: (corpus / path).write_bytes(data)))(f"records/{name}.json", record.to_bytes())


def write_clone_manifest(path: Path, count: int, *more: object) -> Path:
    """Write a manifest of the first `count` clones, followed by the sources `more`."""
    with path.open("w") as file:
        file.write("source,composer,title\n")
        file.writelines(
            f"{clone_source(number)},Composer {number % 500},Piece number {number}\n" for number in range(count)
        )
        file.writelines(f"{source},,\n" for source in more)
    return path
