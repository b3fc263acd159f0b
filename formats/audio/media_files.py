"""Which files are audio or video, by their names."""

import os
import posixpath

MEDIA_SUFFIXES = frozenset(
    ".3gp .aac .ac3 .aif .aifc .aiff .amr .ape .au .avi .caf .dsf .flac .flv .m4a .m4b .m4v .mka .mkv .mov .mp2 .mp3 "
    ".mp4 .mpeg .mpg .mts .oga .ogg .ogv .opus .ts .tta .w64 .wav .weba .webm .wma .wmv .wv".split()
)


def is_media(name: str) -> bool:
    return name[name.rfind(".") :].lower() in MEDIA_SUFFIXES


def media_files(folder: str) -> list[str]:
    """Relative paths of the audio and video in and under a folder, without hidden ones."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        prefix = os.path.relpath(parent, folder).replace(os.sep, "/")
        found += [
            posixpath.normpath(f"{prefix}/{name}") for name in names if is_media(name) and not name.startswith(".")
        ]
    return sorted(found)
