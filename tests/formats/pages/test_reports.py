"""The two pages, in a real browser."""

import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from formats.pages.corpus_report import corpus_report
from pipelines.corpus.open_corpus import open_corpus
from tests.support import (
    EXAMPLES,
    PIECES,
    metadata,
    run_evaluate,
    run_transcribe,
    wait_until,
    write_manifest,
)

pytestmark = pytest.mark.xdist_group("browser")

MARKUP = '</script><img src=x onerror="window.ran=1">{{7*7}}'


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic"]
        )


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)
    page.on("request", lambda request: request.url.startswith("file:") or faults.append(request.url))
    yield page
    assert page.evaluate("window.ran") is None
    page.close()
    assert faults == []


def first_cells(page):
    return page.locator("#recordings tbody td:first-child").all_inner_texts()


def test_the_corpus_report(page, tmp_path):
    rows = [(EXAMPLES / f"audio/{name}.mp3", MARKUP, MARKUP) for name in PIECES] + [(f"{MARKUP}.wav", "", "")]
    assert (
        run_transcribe(write_manifest(tmp_path / "pieces.csv", rows, ("source", "composer", "title")), tmp_path / "out")
        == 3
    )
    page.goto((tmp_path / "out/report.html").as_uri())
    assert "failed: not_found" in page.inner_text("#funnel")
    assert MARKUP in page.text_content("#composers")
    assert MARKUP in page.inner_text("#recordings")
    assert page.locator("img").count() == 0

    page.get_by_role("button", name="Length").click()
    assert first_cells(page)[:3] == ["beethoven_fuer_elise", "petzold_minuet", "bach_prelude"]
    page.fill("#search", "ELISE done")
    assert first_cells(page) == ["beethoven_fuer_elise"]

    assert page.evaluate(
        "document.querySelector('canvas').getContext('2d').getImageData(0, 0, 1100, 250).data.some(Boolean)"
    )
    page.evaluate(
        "() => { const start = OscillatorNode.prototype.start; window.struck = 0; "
        "OscillatorNode.prototype.start = function (at) { window.struck++; start.call(this, at); }; }"
    )
    page.get_by_label("What to hear").first.select_option("Transcription")
    page.get_by_role("button", name="Play").first.click()
    assert (
        page.evaluate("window.struck")
        == metadata(tmp_path / "out")[page.locator("#rolls h3").first.inner_text()]["note_count"]
    )
    page.get_by_role("button", name="Stop").click()
    assert page.get_by_role("button", name="Play").count() == 3


def test_ten_thousand_rows_are_paged(page, example_corpus, tmp_path):
    folder, info = open_corpus(str(example_corpus))
    table = pq.read_table(example_corpus / "metadata.parquet").take([index % 3 for index in range(10_000)])
    table = table.set_column(0, "id", pa.array([f"piece{index}" for index in range(10_000)]))
    (tmp_path / "report.html").write_text(corpus_report(table, info, [], folder.read_if_there))
    page.goto((tmp_path / "report.html").as_uri())
    page.click("#next")
    assert first_cells(page) == [f"piece{index}" for index in range(100, 200)]
    page.fill("#search", "piece9999")
    assert first_cells(page) == ["piece9999"]


def test_the_score_report(page, tmp_path):
    shutil.copytree(EXAMPLES / "audio", tmp_path / "audio")
    rows = [("audio/bach_prelude.mid", MARKUP), (f"{MARKUP}.mid", "other")]
    assert (
        run_evaluate(
            write_manifest(tmp_path / "set.csv", rows, ("midi_filename", "set")),
            tmp_path / "out",
            "--estimates",
            EXAMPLES,
            "--group_by",
            "set",
        )
        == 3
    )
    page.goto((tmp_path / "out/scores.html").as_uri())
    assert (page.locator("polyline").count(), page.locator("img").count()) == (2, 0)
    assert MARKUP in page.inner_text("#failures")
    assert "audio/bach_prelude.mid" in page.inner_text("body")


def test_the_recording_and_its_transcription_play_from_one_cursor(page, tmp_path):
    gone = shutil.copy(EXAMPLES / "audio/petzold_minuet.mp3", tmp_path / "gone.mp3")
    rows = [("a #1%", EXAMPLES / "audio/bach_prelude.mp3", 2), ("b", gone, "")]
    assert (
        run_transcribe(write_manifest(tmp_path / "pieces.csv", rows, ("id", "source", "start")), tmp_path / "out") == 0
    )
    gone.unlink()
    page.goto((tmp_path / "out/report.html").as_uri())
    links = (
        page.locator("#recordings tbody tr").first.locator("a").evaluate_all("links => links.map(link => link.href)")
    )
    assert links == [
        (tmp_path / "out/midi/a #1%.mid").as_uri(),
        (EXAMPLES / "audio/bach_prelude.mp3").as_uri() + "#t=2",
    ]

    page.evaluate(
        "() => { window.struck = 0; "
        "OscillatorNode.prototype.start = OscillatorNode.prototype.stop = () => window.struck++; }"
    )
    card, other = (
        page.locator("#rolls .card").filter(has=page.get_by_role("heading", name=name, exact=True))
        for name in ("a #1%", "b")
    )
    card.locator("canvas").click()
    card.get_by_role("button", name="Play").click()
    wait_until(lambda: page.evaluate("window.struck"), 30)
    middle = 2 + metadata(tmp_path / "out")["a #1%"]["duration_s"] / 2
    assert middle - 0.1 < card.locator("audio").evaluate("audio => audio.currentTime") < middle + 4
    card.locator(".jumps button").first.click()
    card.get_by_label("What to hear").select_option("Recording")
    assert not card.locator("audio").evaluate("audio => audio.paused")

    other.get_by_role("button", name="Play").click()
    other.get_by_text("The recording cannot be reached").wait_for()
    assert card.locator("audio").evaluate("audio => audio.paused")
