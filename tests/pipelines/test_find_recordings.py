import csv
import io
import json
from xml.sax.saxutils import escape

import pytest

from pipelines.finding.matching import ACCEPTED_FROM, Work, judge, similarity
from tests.support import metadata, piano, run_command, run_transcribe, write_audio, write_manifest
from tests.web import Reply
from tests.ytdlp import fake_youtube as yt

NOCTURNE = Work("Frédéric", "Chopin", "Nocturne in E-flat major, Op.9 No.2")
FORMULA = '=HYPERLINK("x")'


def rows_of(path):
    return list(csv.DictReader(io.StringIO(path.read_text("utf-8-sig"))))


def feed(site, *titles):
    items = "".join(
        f'<item><title>{escape(title)}</title><enclosure url="{site.root}/{index}.wav"/>'
        "<i:duration>0:01</i:duration><i:author>Ann</i:author>"
        "<description>Live,\nin Bonn</description><pubDate>Fri, 31 Jan 2020 12:00:00 GMT</pubDate></item>"
        for index, title in enumerate(titles)
    )
    text = f'<?xml version="1.0"?><rss xmlns:i="http://www.itunes.com/dtds/podcast-1.0.dtd"><channel>{items}</channel></rss>'
    return site.serve("/feed", Reply(text.encode(), kind="text/xml"))


def test_a_feed_becomes_a_manifest_that_only_grows(tmp_path, site, capsys):
    url, output = feed(site, FORMULA, "Étude, No. 1"), tmp_path / "found.csv"
    assert run_transcribe(write_manifest(tmp_path / "list.csv", [url]), tmp_path / "refused") == 3
    assert "piano-corpus find --playlist" in capsys.readouterr().out
    assert run_command("find", "--playlist", url, "--playlist", f"{site.root}/absent", "--output", output) == 3
    first = rows_of(output)
    assert [(row["source"], row["title"], float(row["duration"])) for row in first] == [
        (f"{site.root}/0.wav", f"'{FORMULA}", 1),
        (f"{site.root}/1.wav", "Étude, No. 1", 1),
    ]
    assert (first[0]["upload_date"], first[0]["description"]) == ("2020-01-31", "Live,\nin Bonn")
    assert site.hits("/0.wav") == 0

    assert run_command("find", "--playlist", feed(site, "Renamed", "Renamed", "New"), "--output", output) == 0
    assert "3 entries, 2 already there, 1 new" in capsys.readouterr().out
    assert rows_of(output)[:2] == first
    for index in range(3):
        site.serve(f"/{index}.wav", Reply(write_audio(tmp_path / "a.wav", piano(1, index)).read_bytes()))
    assert run_transcribe(output, tmp_path / "out") == 0
    assert [row["title"] for row in metadata(tmp_path / "out").values()] == [FORMULA, "Étude, No. 1", "New"]


def test_each_work_gets_its_best_result_and_a_second_run_does_the_rest(tmp_path, site, plugins, capsys):
    results = [
        ("a", "Chopin Nocturne Op. 9 No. 2 in E flat major - EASY piano tutorial", 300),
        ("b", "Chopin - Nocturne in B flat minor Op. 9 No. 1", 300),
        ("c", "Chopin: Nocturne op. 9 no. 2", 270),
    ]
    site.serve("/search/Chopin", Reply(json.dumps(results).encode()))
    site.serve("/search/Satie", Reply(json.dumps([("d", "Satie Gymnopedie 3 hours for sleep", 10_800)]).encode()))
    site.serve("/search/Field", Reply(b"[]"))
    site.serve(
        "/search/Liszt", Reply(status=429), Reply(json.dumps([("e", "Liszt - Liebestraume S. 541", 280)]).encode())
    )
    works = [
        ("Frédéric Chopin", NOCTURNE.music),
        ("Satie, Erik", "Gymnopédie"),
        ("John Field", "Nocturne"),
        ("Franz Liszt", "Liebesträume, S.541"),
        ("Nobody", ""),
    ]
    table, output = write_manifest(tmp_path / "works.csv", works, ("composer", "title")), tmp_path / "found.csv"
    command = ("find", "--works", table, "--output", output, "--search", "loopsearch", "--retries", 0)
    assert run_command(*command) == 3
    assert [row["search_status"] for row in rows_of(output)] == [
        "found",
        "rejected",
        "no_results",
        "failed",
        "no_title",
    ]
    assert run_command(*command) == 0
    assert (site.hits("/search/Chopin"), site.hits("/search/Liszt")) == (1, 2)
    best = rows_of(output)[0]
    assert (best["youtube_id"], best["similarity"], best["surname_in_youtube_title"]) == ("c", "0.6", "1")
    capsys.readouterr()
    assert run_transcribe(output, tmp_path / "out", "--plan") == 0
    assert [line.split("\t")[2] for line in capsys.readouterr().out.splitlines()] == [
        "todo",
        "skipped",
        "skipped",
        "todo",
        "skipped",
    ]

    assert run_command("find", "--works", table, "--output", table) == 2
    assert "is not this command's" in capsys.readouterr().err


@pytest.fixture
def youtube(monkeypatch):
    return yt.FakeYouTube(monkeypatch)


def find(tmp_path, *flags):
    """Returns the exit status and the manifest's rows."""
    output = tmp_path / "found.csv"
    status = run_command("find", "--output", output, "--download_interval_s", 0, "--retries", 0, *flags)
    return status, rows_of(output)


def numbers(rows):
    return [int(row["source"][-8:-1]) for row in rows]


def save(tmp_path, rows):
    write_manifest(tmp_path / "found.csv", [list(row.values()) for row in rows], list(rows[0]))


def test_a_playlist_that_is_cut_short_is_kept_and_reported(tmp_path, youtube, capsys):
    youtube.pages = {"/playlist?list=PLa": yt.playlist([yt.video(1), yt.video(2), yt.continuation("more")])}
    youtube.pages["more"] = yt.INCOMPLETE
    status, rows = find(tmp_path, "--playlist", f"{yt.ROOT}/playlist?list=PLa")
    assert (status, numbers(rows)) == (3, [1, 2])
    assert "Incomplete data received" in capsys.readouterr().out

    save(tmp_path, [rows[1] | {"title": "Mine"}])
    youtube.pages["more"] = yt.next_page([yt.video(3)])
    status, rows = find(tmp_path, "--playlist", f"{yt.ROOT}/playlist?list=PLa")
    assert (status, numbers(rows), rows[0]["title"]) == (0, [2, 3], "Mine")


def test_a_channel_gives_only_recordings_and_outlives_a_bad_playlist(tmp_path, youtube, capsys):
    other = "UC" + "b" * 22
    youtube.pages = {
        "/@ann/featured": yt.channel_tab(
            "Home",
            [
                yt.shelf("/playlist?list=PLbad", yt.video(1, kind="gridVideoRenderer")),
                yt.shelf("/playlist?list=PLa"),
                yt.shelf("/@ann/featured", {"gridChannelRenderer": {"channelId": other}}),
                yt.shelf("/@bob/videos"),
                yt.shelf("/results?search_query=piano"),
            ],
        ),
        "/playlist?list=PLbad": yt.alert("This playlist type is unviewable."),
        "/playlist?list=PLa": yt.playlist(
            [
                yt.video(2, "[Private video]"),
                yt.video(3, "[Deleted video]"),
                yt.video(4, upcomingEventData={"startTime": "4000000000"}),
                yt.video(5),
            ]
        ),
        **dict.fromkeys(
            ["/@bob/videos", f"/channel/{other}/videos"],
            yt.channel_tab("Videos", [yt.video(6, kind="videoRenderer")], other),
        ),
    }
    status, rows = find(tmp_path, "--playlist", f"{yt.ROOT}/@ann/featured")
    assert (status, numbers(rows), rows[0]["uploader"]) == (3, [1, 5], "Ann")
    shown = capsys.readouterr().out
    assert all(f"1 left out ({why})" in shown for why in ("private", "deleted", "upcoming", "not a recording"))
    assert "1 failed" in shown and "list=PLbad" in shown


def result(number, title, description=""):
    return yt.video(number, title, "videoRenderer", descriptionSnippet={"simpleText": description})


def test_keeping_more_results_adds_rows_and_respects_edits(tmp_path, youtube):
    titles = ["Chopin Waltz Op. 69", "Chopin Waltz Op. 18 tutorial", "Chopin Op. 18", *["Chopin Waltz Op. 18"] * 3]
    youtube.pages = {
        "Chopin, Waltz Op. 18": yt.search_results([result(*pair, "Live") for pair in enumerate(titles)]),
        "Field, Nocturne": yt.search_results([result(number, "Field Nocturne") for number in (7, 8, 9)]),
        "Liszt, Sonata": 500,
    }
    works = [("w", "Chopin", "Waltz Op. 18", "Brilliant"), ("n", "Field", "Nocturne", ""), ("s", "Liszt", "Sonata", "")]
    table = write_manifest(tmp_path / "works.csv", works, ("id", "composer", "title", "description"))
    status, rows = find(tmp_path, "--works", table, "--keep", 2)
    assert (status, numbers(rows[:4]), [row["id"] for row in rows]) == (3, [3, 4, 7, 8], ["w", "w-2", "n", "n-2", "s"])
    assert (rows[1]["description"], rows[1]["youtube_description"]) == ("Brilliant", "Live")

    save(tmp_path, [rows[1] | {"title": "Mine"}, rows[4] | {"source": yt.watch_url(20)}])
    youtube.searched.clear()
    status, rows = find(tmp_path, "--works", table, "--keep", 2)
    assert (status, numbers(rows), youtube.searched) == (0, [4, 20], [])
    status, rows = find(tmp_path, "--works", table, "--keep", 9)
    assert (status, numbers(rows), youtube.searched) == (0, [4, 5, 2, 20], ["Chopin, Waltz Op. 18"])
    assert [(row["search_rank"], row["title"]) for row in rows[:2]] == [("2", "Mine"), ("3", "Waltz Op. 18")]


def test_a_further_result_never_takes_another_works_id(tmp_path, youtube):
    youtube.pages = {
        "Field, Nocturne": yt.search_results([result(number, "Field Nocturne") for number in (1, 2)]),
        "Field, Rondo": yt.search_results([result(number, "Field Rondo") for number in (3, 4)]),
    }
    works = [("op1", "Field", "Nocturne"), ("Op1-2", "Field", "Rondo")]
    table = write_manifest(tmp_path / "works.csv", works, ("id", "composer", "title"))
    _, rows = find(tmp_path, "--works", table, "--keep", 2)
    assert [row["id"] for row in rows] == ["op1", "op1-3", "Op1-2", "Op1-2-2"]


def test_the_score_is_a_number_and_a_withdrawn_result_stays_out(tmp_path, youtube):
    youtube.sound = write_audio(tmp_path / "a.wav", piano(1)).read_bytes()
    youtube.pages = {"Field, Nocturne": yt.search_results([result(1, "Field Nocturne")])}
    table = write_manifest(tmp_path / "works.csv", [("first", "Field", "Nocturne")], ("id", "composer", "title"))
    find(tmp_path, "--works", table)
    found, corpus = tmp_path / "found.csv", tmp_path / "corpus"
    assert run_transcribe(found, corpus) == 0
    assert [(row["work_match"], row["work_match_score"]) for row in metadata(corpus).values()] == [("1.0", 1.0)]

    assert run_command("remove", corpus, "--id", "first") == 0
    found.unlink()
    youtube.played.clear()
    find(tmp_path, "--works", write_manifest(table, [("second", "Field", "Nocturne")], ("id", "composer", "title")))
    assert run_transcribe(found, corpus, "--download_only", "--audio_dir", tmp_path / "audio") == 0
    assert run_transcribe(found, corpus) == 0
    assert {row["reason"] for row in metadata(corpus).values()} == {"withdrawn"}
    assert youtube.played == []


def test_the_performer_is_searched_for_unless_an_older_manifest_has_the_row(tmp_path, youtube):
    works = [("Chopin", "Ballade", name) for name in ("Ann Ashby", "Bo Birch")]
    table = write_manifest(tmp_path / "works.csv", works, ("composer", "title", "performer"))
    header = ("composer", "title", "performer", "source", "search_status", "search_query")
    write_manifest(tmp_path / "found.csv", [(*works[1], yt.watch_url(9), "found", "Chopin, Ballade")], header)
    results = [result(1, "Chopin Ballade"), result(2, "Chopin Ballade", "Played by A. Ashby")]
    youtube.pages = {"Chopin, Ballade, Ann Ashby": yt.search_results(results)}
    status, rows = find(tmp_path, "--works", table)
    assert (status, numbers(rows)) == (0, [9, 2])


@pytest.mark.parametrize(
    ("performer", "title", "uploader", "is_accepted"),
    [
        ("Vladimir Horowitz", "Horovitz: Nocturne in E-flat major, No. 2", "", True),
        ("Argerich, Martha", "Chopin Nocturne Op. 9 No. 2", "MarthaArgerichVEVO", True),
        ("Argerich, Martha", "Martha Smith plays Chopin Nocturne Op. 9 No. 2", "", False),
        ("Ann Ashby & Yundi Li (piano)", "Li - Chopin Nocturne Op. 9 No. 2", "", True),
        ("Yundi Li", "Chopin Nocturne Op. 9 No. 2 live", "", False),
        ("Martha Argerich, piano", "Chopin Nocturne Op. 9 No. 2 - Bo Birch, piano", "", False),
        ("Martha Argerich, piano", "Chopin Nocturne Op. 9 No. 2 - Argerich", "", True),
        ("Bo Birch Jr.", "Chopin Nocturne Op. 9 No. 2 - Birch", "", True),
    ],
)
def test_the_performer_must_be_named(performer, title, uploader, is_accepted):
    match = judge(Work("Frédéric", "Chopin", NOCTURNE.music, performer), title, 300, uploader)
    assert (match.score >= ACCEPTED_FROM) == is_accepted


@pytest.mark.parametrize(
    ("title", "objection"),
    [
        ("Chopin Nocturne Op. 27 No. 2", "another op number"),
        ("Chopin Nocturne opus 9 nr 1", "another no number"),
        ("Chopin Nocturne Op. 9 No. 2 (Synthesia)", "synthesised"),
        ("How to play Chopin Nocturne Op. 9 No. 2", "tutorial"),
        ("The Best of Chopin: Nocturne Op. 9 No. 2 and more", "compilation"),
        ("John Field: Nocturne in E-flat major", "another composer"),
    ],
)
def test_what_is_rejected(title, objection):
    match = judge(NOCTURNE, title, 300)
    assert objection in match.objections and match.score < ACCEPTED_FROM


def test_movements_accents_and_ranges():
    second = Work("", "Dvořák", "Sonata, Op.57, 2nd movement")
    assert judge(second, "Dvorak Sonate op 57: II. Poco sostenuto").score > 0.8
    assert judge(second, "Dvorak Sonata op 57: III. Allegro").objections == ["another mvt number"]
    assert not judge(NOCTURNE, "Chopin Nocturnes Op. 9 No. 1-3").objections
    assert similarity(second, "DVOŘÁK sonata 57") == pytest.approx(3 / 6)
