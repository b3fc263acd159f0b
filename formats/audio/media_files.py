"""Which files are audio or video, by their names."""

import logging
import os
from collections.abc import Iterator

from formats.walk import walk_files

logger = logging.getLogger(__name__)

MEDIA_SUFFIXES = frozenset(
    ".3g2 .3ga .3gp .3gpp .aac .ac3 .adts .aif .aifc .aiff .amr .ape .asf .au .avi .awb .bwf .caf .divx .dsf .dts "
    ".eac3 .ec3 .f4a .f4v .flac .flv .m2a .m2t .m2ts .m4a .m4b .m4r .m4v .mka .mkv .mov .mp1 .mp2 .mp3 .mp4 .mpa .mpc "
    ".mpe .mpeg .mpg .mpga .mts .mxf .oga .ogg .ogm .ogv .ogx .opus .qt .ra .rf64 .rm .rmvb .snd .spx .tod .ts .tta "
    ".vob .w64 .wav .wave .weba .webm .wma .wmv .wv".split()
)


def is_media(name: str) -> bool:
    """Whether a file name or path has the suffix of an audio or video format."""
    return name[name.rfind(".") :].lower() in MEDIA_SUFFIXES


def media_files(folder: str) -> list[str]:
    """Relative paths of the audio and video in and under a folder, without hidden ones."""
    return sorted(filter(is_media, visible_files(folder)))


def visible_files(folder: str) -> Iterator[str]:
    """Yield the relative path of each file in and under a folder, without hidden ones. Logs what it cannot follow."""

    def warn(path: str, reason: str) -> None:
        logger.warning("Skipped the folder %r, which %s.", os.path.join(folder, path), reason)

    if not os.path.isdir(folder):
        return
    for path, entry in walk_files(folder, include_hidden=False, on_skip=warn):
        if entry.is_symlink() and not os.path.exists(entry.path):
            logger.warning("The link %r leads to %r, which is not there.", entry.path, os.readlink(entry.path))
        yield path
