"""Which files are audio or video, by their names."""

import os
import posixpath
from collections.abc import Iterator

MEDIA_SUFFIXES = frozenset(
    ".3g2 .3ga .3gp .3gpp .aac .ac3 .adts .aif .aifc .aiff .amr .ape .asf .au .avi .awb .bwf .caf .divx .dsf .dts "
    ".eac3 .ec3 .f4a .f4v .flac .flv .m2a .m2t .m2ts .m4a .m4b .m4r .m4v .mka .mkv .mov .mp1 .mp2 .mp3 .mp4 .mpa .mpc "
    ".mpe .mpeg .mpg .mpga .mts .mxf .oga .ogg .ogm .ogv .ogx .opus .qt .ra .rf64 .rm .rmvb .snd .spx .tod .ts .tta "
    ".vob .w64 .wav .wave .weba .webm .wma .wmv .wv".split()
)


def is_media(name: str) -> bool:
    return name[name.rfind(".") :].lower() in MEDIA_SUFFIXES


def media_files(folder: str) -> list[str]:
    """Relative paths of the audio and video in and under a folder, without hidden ones."""
    return sorted(filter(is_media, visible_files(folder)))


def visible_files(folder: str) -> Iterator[str]:
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        prefix = os.path.relpath(parent, folder).replace(os.sep, "/")
        yield from (posixpath.normpath(f"{prefix}/{name}") for name in names if not name.startswith("."))
