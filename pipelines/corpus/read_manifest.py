"""Open a manifest, or a folder of audio, wherever it is."""

import os
import posixpath
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from formats.audio.media_files import is_media, visible_files
from formats.errors import UsageError, suggestion
from formats.manifest.rows import Manifest, ManifestReader, open_folder, open_manifest
from formats.manifest.time_columns import TimeChoice
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder, StorageError

_SUFFIXES_SHOWN = 12


def read_manifest(
    location: str, flags: CloudFlags = (), encoding: str | None = None, source_column: str | None = None
) -> Manifest:
    return manifest_at(location, flags, encoding, source_column, TimeChoice()).whole()


def manifest_at(
    location: str, flags: CloudFlags, encoding: str | None, source_column: str | None, times: TimeChoice
) -> ManifestReader:
    as_folder = Folder.at(location, flags)
    parent, name = Folder.holding(location, flags)
    if os.path.isdir(as_folder.root):
        return _from_folder(as_folder, visible_files(as_folder.root))
    try:
        if is_media(name) and parent.size(name) >= 0:
            return open_folder([name], parent.root)
        if not location.endswith("/"):
            return open_manifest(parent.read(name), parent.root, encoding, source_column, times)
    except FileNotFoundError:
        pass
    except StorageError:
        raise
    except UsageError as error:
        raise UsageError(f"Cannot use the manifest {location}: {error}") from error
    if as_folder.is_remote:
        return _from_folder(as_folder, (name for name, _ in as_folder.files()))
    neighbours = os.listdir(parent.root) if os.path.isdir(parent.root) else []
    raise UsageError(f"No such manifest or folder: {as_folder.root}.{suggestion(name, neighbours)}")


def _from_folder(folder: Folder, names: Iterable[str]) -> ManifestReader:
    files, others = [], Counter[str]()
    for name in names:
        if is_media(name):
            files.append(name)
        else:
            others[posixpath.splitext(name)[1].lower() or "with no suffix"] += 1
    counts = ", ".join(f"{count:,} {ascii(suffix)[1:-1]}" for suffix, count in others.most_common(_SUFFIXES_SHOWN))
    remarks = (f"Passed over {others.total():,} files that are not audio or video by their names: {counts}.",) * bool(
        others
    )
    if not files:
        advice = "Give a folder of recordings, or a manifest file."
        raise UsageError(" ".join([f"No audio or video files are in or under {folder.root}.", *remarks, advice]))
    return replace(open_folder(sorted(files), folder.root), remarks=remarks)
