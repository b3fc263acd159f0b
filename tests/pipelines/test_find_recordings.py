import csv
import json
from xml.sax.saxutils import escape

import pytest

from pipelines.finding.matching import ACCEPTED_FROM, Work, judge, similarity
from tests.support import metadata, piano, run_command, run_transcribe, write_audio, write_manifest
from tests.web import Reply

NOCTURNE = Work("Frédéric", "Chopin", "Nocturne in E-flat major, Op.9 No.2")
FORMULA = '=HYPERLINK("x")'


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def feed(site, *titles):
    items = "".join(
        f'<item><title>{escape(title)}</title><enclosure url="{site.root}/{index}.wav"/>'
        "<i:duration>0:01</i:duration><i:author>Ann</i:author></item>"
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
