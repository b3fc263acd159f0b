"""Tables as public datasets and other programs write them."""

import json
import math

import pytest

from formats.errors import UsageError
from formats.manifest.rows import open_manifest
from formats.manifest.time_columns import TimeChoice
from formats.table.reading import MOST_ROWS
from tests.support import metadata, piano, run_transcribe, write_audio

WHOLE, WATCH = (0, math.inf), "https://www.youtube.com/watch?v="
IDS = ["aB3dEfGh1jA", "-bbbbbbbb_0", "Schubertian"[:-1] + "s"]


def read(text, base="/base", **times):
    return open_manifest(text.encode() if isinstance(text, str) else text, base, None, None, TimeChoice(**times))


def excerpts(text, **times):
    return [row.excerpt for row in read(text, **times)]


def report(text, **times):
    return " ".join(read(text, **times).report(0))


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("performance_start_sec,performance_end_sec", "2,6"),
        ("start_seconds,end_seconds", "2.000,6.000"),
        ("segmentStart,segmentEnd", "0:02,0:06"),
        ("Start (ms),End (ms)", "2000,6000"),
        ("begin,stop", "2,6"),
        ("t_start,t_end", "2,6"),
        ("onset_s,offset_s", "2,6"),
        ("from,to", "2,6"),
        ("start_s,duration_s", "2,4"),
        ("offset,duration", "2,4"),
        ("start,length_ms", "2,4000"),
        ("start,end,duration", "2,6,300"),
    ],
)
def test_times_under_other_names(names, cells):
    assert excerpts(f"path,{names}\na.wav,{cells}\n") == [(2, 6)]


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("start_year,end_year", "1741,1742"),
        ("start,end", "2019-05-01,2019-05-02"),
        ("from,to", "1810,1849"),
        ("duration,trend", "3.2,4"),
    ],
)
def test_years_dates_and_a_lone_duration_cut_nothing(names, cells):
    assert excerpts(f"path,{names}\na.wav,{cells}\n") == [WHOLE]
    assert "looks like a time" not in report(f"path,{names}\na.wav,{cells}\n")


def test_time_columns_can_be_named_or_switched_off():
    table = "path,start,end,cue_in,midi_start\na.wav,2,6,3,1\n"
    assert excerpts(table, start="none", end="none") == [WHOLE]
    assert excerpts(table, start="cue_in") == [(3, 6)]
    assert excerpts(table, start="none", end="none", duration="cue_in") == [(0, 3)]
    assert "start from 'start', end from 'end'" in report(table)
    assert "'midi_start' looks like a time, and is not used" in report(table)
    with pytest.raises(UsageError, match="Did you mean cue_in"):
        read(table, start="cue_inn")
    with pytest.raises(UsageError, match="could each be the start"):
        read("path,clip_start,segment_start\na.wav,1,2\n")


def test_asaps_times_are_not_for_its_own_audio(tmp_path):
    (tmp_path / "a.wav").touch()
    (row,) = read("maestro_audio_performance,start,end,audio_performance\n{maestro}/b.wav,5,9,a.wav\n", str(tmp_path))
    assert (row.source.shown, row.excerpt) == ("a.wav", WHOLE)


def test_audiosets_table():
    comments = "# Segments csv created Sun Mar  5 10:54:31 2017\n# num_ytids=2, num_segs=2\n"
    rows = "".join(f'{name}, 30.000, 40.000, "/m/05r5c,/m/04rlf"\n' for name in IDS)
    found = read(f"{comments}# YTID, start_seconds, end_seconds, positive_labels\n{rows}")
    assert [(row.source.location, row.excerpt) for row in found] == [(WATCH + name, (30, 40)) for name in IDS]


def test_a_range_in_a_url_is_taken_and_a_shared_time_is_not():
    table = f"url\nhttps://example.org/a.mp3#t=2,1:06.5\n{WATCH}{IDS[0]}#t=,9\n{WATCH}{IDS[1]}&t=95s\n"
    assert [(row.source.location, row.excerpt) for row in read(table)] == [
        ("https://example.org/a.mp3", (2, 66.5)),
        (WATCH + IDS[0], (0, 9)),
        (WATCH + IDS[1], WHOLE),
    ]
    assert "1 links carry a time" in report(table)


def test_the_source_column_is_found_by_its_content():
    links = "".join(f"Study,https://example.org/{name}.jpg,{WATCH}{name}\n" for name in IDS)
    for table in (f"My list\nname,cover,where\n{links}", "genre\tclip\n" + "".join(f"jazz\t{name}\n" for name in IDS)):
        assert [row.source.location for row in read(table)] == [WATCH + name for name in IDS]
    with pytest.raises(UsageError, match="'left' and 'right' could each be the source"):
        read("left,right\na.wav,b.wav\n")


def test_one_name_that_looks_like_a_video_id_is_not_one():
    first, *_ = read("source\nOp10No1_Tk4\nOp10No12_Take1\nOp25No1\n")
    assert first.source.location == "/base/Op10No1_Tk4"


def test_a_source_column_of_credits(tmp_path):
    write_audio(tmp_path / "audio/train_data/1727.wav", piano(1))
    (tmp_path / "set.csv").write_text("id,composer,source\n1727,Schubert,European Archive\n")
    assert run_transcribe(tmp_path / "set.csv", tmp_path / "out", "--audio_dir", tmp_path / "audio") == 0
    assert metadata(tmp_path / "out")["1727"]["manifest_source"] == "European Archive"


def test_a_cue_sheet(tmp_path):
    (tmp_path / "disc one.flac").touch()
    sheet = """REM COMPOSER "Bach"
TITLE "Album"
FILE "disc one.wav" WAVE
  TRACK 01 AUDIO
    TITLE "Aria, da capo"
    INDEX 01 00:00:00
  TRACK 02 AUDIO
    INDEX 00 61:58:00
    INDEX 01 62:00:15
  TRACK 03 AUDIO
    INDEX 00 70:00:00
FILE two.wav WAVE
    INDEX 01 00:00:00
"""
    manifest = read(sheet.replace("\n", "\r\n"), str(tmp_path))
    wanted = [("disc one.flac", (0, 3720.2)), ("disc one.flac", (3720.2, math.inf)), ("two.wav", WHOLE)]
    assert [(row.source.shown, row.excerpt) for row in manifest] == wanted
    assert (manifest.table.text("title")[0], manifest.table.text("composer")) == ("Aria, da capo", ["Bach"] * 3)
    with pytest.raises(UsageError, match=r"line 9.*75 frames"):
        read(sheet.replace(":15", ":80"))


def test_yt_dlps_dumps_and_archives():
    flat = [{"_type": "url", "url": WATCH + name, "title": "Study", "duration": 61} for name in IDS]
    full = [
        {"id": name, "webpage_url": WATCH + name, "url": "https://example.org/expires", "formats": []} for name in IDS
    ]
    for text in (
        json.dumps({"_type": "playlist", "entries": [{"_type": "playlist", "entries": flat[:2]}, flat[2]]}, indent=1),
        json.dumps({"_type": "playlist", "entries": full}),
        "\n".join(map(json.dumps, full)),
        "".join(f"youtube {name}\n" for name in IDS),
    ):
        assert [(row.source.location, row.excerpt) for row in read(text)] == [(WATCH + name, WHOLE) for name in IDS]
    assert [row.verdict and row.verdict.reason for row in read("vimeo 1\nelsewhere 2\n")] == [None, "bad_source"]
    assert [row.verdict and row.verdict.reason for row in read(json.dumps({"entries": [None, flat[0]]}))] == [
        "no_source",
        None,
    ]


@pytest.mark.parametrize(
    ("title", "page"),
    [
        ("Prélude à l’après-midi", "cp1252"),
        ("Prélude", "mac_roman"),
        ("Für Elise", "cp850"),
        ("Времена года", "cp1251"),
    ],
)
def test_a_code_page_is_guessed_where_only_text_depends_on_it(title, page):
    manifest = read(f"source;title\na.wav;{title}\n".encode(page))
    assert (manifest.table.text("title"), page in manifest.remarks[0]) == ([title], True)
    with pytest.raises(UsageError, match="--encoding"):
        read(f"source;id\na.wav;{title}\n".encode(page))


def test_too_many_rows_are_refused_before_they_are_parsed():
    with pytest.raises(UsageError, match="the limit is 5,000,000"):
        read(b'source\n"' + b"a\n" * (MOST_ROWS + 1))
