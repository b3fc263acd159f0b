"""Playlists, plain lists, CUE sheets and compressed tables."""

import bz2
import gzip
import lzma
import math
import struct

import pyarrow as pa
import pytest

from formats.audio.decoding import decode_audio
from formats.errors import UsageError
from formats.manifest.rows import parse_manifest
from tests.support import piano, write_audio

VIDEO = "https://www.youtube.com/watch?v=Bbbb-bbbb_0"
WHOLE = (0, math.inf)


@pytest.fixture
def read(tmp_path):
    for name in ("Album/Étude 1.flac", "100%25.wav", "#1.wav", "Prelude #2.wav", "a.wav,1,2"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()

    def read(data, base=str(tmp_path)):
        rows = parse_manifest(data.encode() if isinstance(data, str) else data, base).rows
        assert not any(row.verdict for row in rows)
        return [(row.source.location.removeprefix(f"{base}/"), row.excerpt) for row in rows]

    return read


@pytest.mark.parametrize("first", ["", "# url\n", "; audio\n", " ] done, mostly\r\n", f";{VIDEO}\n"])
def test_comments_in_a_batch_file(read, first):
    lines = {
        "https://example.org/a#part\t# from 30, to 60": "https://example.org/a#part",
        "  # indented": None,
        "Bbbb-bbbb_0 #wanted": VIDEO,
        "Prelude #3.wav # like b.wav": "Prelude #3.wav",
        "Prelude #2.wav": "Prelude #2.wav",
        "gs://bucket/No #4.wav": "gs://bucket/No #4.wav",
        "#1.wav": "#1.wav",
        "#2.wav": None,
        "gs://bucket/x # no suffix": "gs://bucket/x",
    }
    assert read(first + "\n".join(lines)) == [(source, WHOLE) for source in lines.values() if source]


@pytest.mark.parametrize("source", [VIDEO, "Bbbb-bbbb_0", "my take.wav", '"a, b.wav"', "https://example.org/watch/7"])
@pytest.mark.parametrize(
    "times",
    [",30,60", ";0:30;1:00,5", "\t30\t60", " 0:30 1:00", ",30", ",,60", ",30,", ",1m30s,2m10s", ",.5", ",30,60,Title"],
)
def test_times_without_a_header_ask_for_one(read, source, times):
    for above in ("", "first.wav\n", "# url\n", "# Chopin, Liszt, others\n"):
        with pytest.raises(UsageError, match="needs a header"):
            read(f"{above}{source}{times}\n")


@pytest.mark.parametrize(
    "line",
    ["Sonata, 2, allegro.wav", "01, Aria.wav", "Op 9 2.wav", "a.wav,1,2", "https://example.org/7,114,title.html"],
)
def test_numbers_in_a_name_are_not_times(read, line):
    assert read(f"first.wav\n{line}\nb.wav#t=1,2\n")[1:] == [(line, WHOLE), ("b.wav", (1, 2))]


M3U = """#EXTM3U
#EXTINF:300 group="a,b",Study, first
#EXTVLCOPT:start-time=1,500
#EXTVLCOPT:stop-time=4.000
Album/%C3%89tude%201.flac
#EXTVLCOPT:start-time=5
#EXTVLCOPT:stop-time=0
100%25.wav

https://example.org/a%20b.mp3
"""
XSPF = """<?xml version="1.0" encoding="{}"?>
<playlist xmlns="http://xspf.org/ns/0/" xmlns:vlc="http://www.videolan.org/vlc/playlist/ns/0/" version="1">
<title>Études</title><trackList>
<track><location>Album/%C3%89tude%201.flac</location><title>Study, first</title><duration>300000</duration>
<extension application="vlc"><vlc:option>start-time=1.5</vlc:option>
<vlc:option>stop-time=4</vlc:option></extension></track>
<track><location>100%2525.wav</location><extension><vlc:option>start-time=5</vlc:option></extension></track>
<track><location> https://example.org/a%20b.mp3 </location></track>
</trackList></playlist>"""
PLS = """[Playlist]\r
File10=https://example.org/a%20b.mp3\r
file1 = Album\\Étude 1.flac\r
Title1=Study, first\r
Length1=-1\r
File2=100%25.wav\r
"""
SOURCES = ["Album/Étude 1.flac", "100%25.wav", "https://example.org/a%20b.mp3"]


@pytest.mark.parametrize(
    "data",
    [M3U.encode(), M3U.replace("\n", "\r\n").encode("utf-8-sig")]
    + [XSPF.format(name).encode(name) for name in ("UTF-8", "UTF-16", "ISO-8859-1")],
    ids=range(5),
)
def test_a_playlist_with_vlcs_times(read, tmp_path, data):
    assert read(data) == list(zip(SOURCES, [(1.5, 4), (5, math.inf), WHOLE], strict=True))
    assert parse_manifest(data, str(tmp_path)).table.text("title") == ["Study, first", "", ""]


def test_a_pls_playlist(read):
    assert read(PLS) == [(source, WHOLE) for source in SOURCES]


def test_percent_signs_without_a_directive_and_in_a_bucket(read):
    assert read("Album/%C3%89tude%201.flac\nabsent%20.wav\n") == [(SOURCES[0], WHOLE), ("absent%20.wav", WHOLE)]
    assert read("#EXTM3U\na%20b.wav\n50% off.wav\n", "s3://bucket") == [("a b.wav", WHOLE), ("50% off.wav", WHOLE)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\n0.ts\n", "HLS"),
        ("#EXTM3U\n", "no entries"),
        ("<playlist><trackList>", "not valid XML"),
        (gzip.compress(b"source\na.wav\n")[:-9], "gzip file is damaged"),
    ],
    ids=range(4),
)
def test_messages_name_the_cause(read, data, message):
    with pytest.raises(UsageError, match=message):
        read(data)


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: pa.compress(data, "zstd", True)]
)
def test_a_compressed_table(read, pack):
    assert read(pack("source,end\nAlbum/Étude 1.flac,3\n".encode("cp1252"))) == [(SOURCES[0], (0, 3))]


@pytest.mark.parametrize(
    "name",
    [
        r"Album\Étude 1.flac",
        r".\Album\Étude 1.wav",
        r"ALBUM\ÉTUDE 1.WAV",
        r"Bach\Album\Étude 1.flac",
        r"D:\Rips\Album\Étude 1.wav",
    ],
)
def test_a_cue_sheet_from_windows(read, name):
    assert read(f'FILE "{name}" WAVE\n TRACK 01 AUDIO\n  INDEX 01 00:01:15\n') == [(SOURCES[0], (1.2, math.inf))]


def test_two_files_of_a_cue_sheet_never_become_one(read):
    sheet = "".join(f'FILE "C:\\CD{n}\\#1.wav" WAVE\n TRACK 0{n} AUDIO\n  INDEX 01 00:00:00\n' for n in (1, 2))
    assert [source for source, _ in read(sheet)] == ["C:/CD1/#1.wav", "C:/CD2/#1.wav"]


def flac_block(kind, body):
    return bytes([kind]) + len(body).to_bytes(3) + body


def test_a_flac_files_cue_sheet_gives_titles_and_never_isrc_codes(tmp_path):
    data = write_audio(tmp_path / "a.flac", piano(2)).read_bytes()
    tracks = [struct.pack(">QB12s14xB12x", 16_000 * n, n + 1, b"DEA12130000%d" % n, 1) for n in range(2)]
    block = flac_block(5, bytes(395) + b"\3" + b"".join(tracks) + struct.pack(">QB27x", 32_000, 170))
    (tmp_path / "a.flac").write_bytes(data[:42] + block + data[42:])
    assert decode_audio(tmp_path / "a.flac").chapters == [(0, ""), (1, "")]

    sheet = b'cuesheet=TITLE "Album"\r\nTRACK 01 AUDIO\r\n TITLE "Aria"\r\n INDEX 01 00:00:00\r\n'
    sheet += b"TRACK 02 AUDIO\r\n INDEX 01 00:01:00"
    tag = flac_block(4, struct.pack("<III", 0, 1, len(sheet)) + sheet)
    (tmp_path / "a.flac").write_bytes(data[:42] + block + tag + data[42:])
    assert decode_audio(tmp_path / "a.flac").chapters == [(0, "Aria"), (1, "")]
