"""Open a manifest, or a folder of audio, wherever it is."""

import os

from formats.audio.media_files import is_media, media_files
from formats.errors import UsageError, suggestion
from formats.manifest.rows import Manifest, folder_manifest, parse_manifest
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder, StorageError


def read_manifest(
    location: str, flags: CloudFlags = (), encoding: str | None = None, source_column: str | None = None
) -> Manifest:
    as_folder = Folder.at(location, flags)
    parent, name = Folder.holding(location, flags)
    if os.path.isdir(as_folder.root):
        return _from_folder(as_folder, media_files(as_folder.root))
    try:
        if is_media(name) and parent.size(name) >= 0:
            return folder_manifest([name], parent.root)
        if not location.endswith("/"):
            return parse_manifest(parent.read(name), parent.root, encoding, source_column)
    except FileNotFoundError:
        pass
    except StorageError:
        raise
    except UsageError as error:
        raise UsageError(f"Cannot use the manifest {location}: {error}") from error
    if as_folder.is_remote:
        return _from_folder(as_folder, sorted(filter(is_media, as_folder.listing())))
    neighbours = os.listdir(parent.root) if os.path.isdir(parent.root) else []
    raise UsageError(f"No such manifest or folder: {as_folder.root}.{suggestion(name, neighbours)}")


def _from_folder(folder: Folder, files: list[str]) -> Manifest:
    if not files:
        raise UsageError(
            f"No audio or video files are in or under {folder.root}. Give a folder of recordings, or a manifest file."
        )
    return folder_manifest(files, folder.root)
