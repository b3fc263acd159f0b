"""The `show` page, the corpus report, the evaluation page and the notebook fragment, in a real browser."""

import re
import shlex
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from formats.midi import midi_bytes
from formats.pages.corpus_report import corpus_report
from formats.pages.viewer import performance_html
from formats.performance import Notes, Performance
from pipelines.corpus.open_corpus import open_corpus
from pipelines.show_pieces import main as show
from tests.support import (
    EXAMPLES,
    metadata,
    performance,
    run_evaluate,
    run_transcribe,
    wait_until,
    write_manifest,
)

pytestmark = pytest.mark.xdist_group("browser")

MARKUP = '</script><b><img src=x onerror="window.ran=1">{{7*7}}'
ODD_ID = "-it's $a #1%"
BACH = EXAMPLES / "audio/bach_prelude.mp3"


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
def faults():
    return []


@pytest.fixture
def page(browser, faults):
    """It may log no error, request nothing from a network, and run no markup."""
    page = browser.new_page(viewport={"width": 1200, "height": 844})
    page.on("pageerror", faults.append)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url.startswith(("file:", "blob:")) or faults.append(request.url))
    page.add_init_script(
        "window.struck = []; const start = OscillatorNode.prototype.start;"
        "OscillatorNode.prototype.start = function (at) { struck.push(this.frequency.value); start.call(this, at); };"
    )
    yield page
    assert page.evaluate("window.ran") is None
    assert page.locator("img").count() == 0
    page.close()
    assert faults == []


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """`ODD_ID` is an excerpt and a duplicate of `bach`. The audio of `gone` was deleted after the run."""
    folder = tmp_path_factory.mktemp("a 'folder'")
    gone = shutil.copy(EXAMPLES / "audio/petzold_minuet.mp3", folder / "gone.mp3")
    rows = [
        ("bach", BACH, "", MARKUP, MARKUP, MARKUP),
        (ODD_ID, BACH, 2, "Bach", "Prelude", "First pianist"),
        ("gone", gone, "", "Petzold", "Minuet", "Second pianist"),
        ("absent", f"{MARKUP}.wav", "", "", "", ""),
    ]
    manifest = write_manifest(folder / "pieces.csv", rows, ("id", "source", "start", "composer", "title", "performer"))
    (folder / "config.yaml").write_text("flags: {min_notes_per_s: 12.5}")
    assert run_transcribe(manifest, folder / "out", "--config", folder / "config.yaml") == 3
    gone.unlink()
    return folder / "out"


def open_show(page, corpus, tmp_path, *words):
    assert show([str(corpus), *words, "--output", str(tmp_path / "show.html")]) == 0
    page.goto((tmp_path / "show.html").as_uri())


def first_cells(page):
    return page.locator("#recordings tbody td:first-child").all_inner_texts()


def state(viewer, name):
    """The viewer's `cursor`, or the `start` or `length` of its view, after the next frame."""
    return viewer.evaluate(
        "(viewer, name) => new Promise((done) => requestAnimationFrame(() => done(Number(viewer.dataset[name]))))", name
    )


def colour_at(viewer, time, pitch):
    return viewer.evaluate(
        """(viewer, [time, pitch]) => {
          const { context, x, y, rowHeight } = viewer.viewer.roll.layout;
          return [...context.getImageData(x(time), y(pitch) + rowHeight / 2, 1, 1).data.slice(0, 3)];
        }""",
        [time, pitch],
    )


def assert_fits_a_phone(page):
    page.set_viewport_size({"width": 390, "height": 844})
    too_wide = page.evaluate(
        "[...document.querySelectorAll('main *')].filter((e) => e.getBoundingClientRect().right > 390.5)"
        ".map((e) => e.outerHTML.slice(0, 80))"
    )
    assert too_wide == []


def test_show_explains_a_row_and_links_to_its_source_and_duplicate(page, corpus, tmp_path):
    open_show(page, corpus, tmp_path, f"--id={ODD_ID}", "--id", "absent")
    card, failed = page.locator("#pieces .piece").all()
    density = metadata(corpus)[ODD_ID]["notes_per_s"]
    assert f"The note density is {density:.3g} notes/s, below the threshold of 12.5 notes/s." in card.inner_text()
    assert "Failed: not_found" in failed.inner_text()
    assert failed.locator("canvas").count() == 0

    source = card.get_by_role("link", name="Source at")
    assert source.get_attribute("href") == BACH.as_uri() + "#t=2"
    card.locator(".roll").press("End")
    assert float(source.get_attribute("href").rpartition("=")[2]) == pytest.approx(
        metadata(corpus)["bach"]["duration_s"], abs=0.02
    )

    card.get_by_role("link", name="bach", exact=True).first.press("Enter")
    original = page.locator("#related details[open]")
    assert original.locator("h3").inner_text() == MARKUP
    wait_until(lambda: state(original.locator(".viewer"), "length") > 0, 10)
    assert_fits_a_phone(page)


def test_show_plays_either_sound_from_one_cursor_by_keyboard(page, corpus, tmp_path):
    open_show(page, corpus, tmp_path, f"--id={ODD_ID}")
    viewer = page.locator("#pieces .viewer")
    for _ in range(12):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.className") == "roll":
            break
    for _ in range(8):
        page.keyboard.press("ArrowRight")
    start = state(viewer, "cursor")
    assert start == pytest.approx(0.4 * metadata(corpus)[ODD_ID]["duration_s"], abs=0.01)
    page.keyboard.press("Space")
    wait_until(lambda: state(viewer, "cursor") > start + 0.3, 30)
    notes = pq.read_table(corpus / f"notes/{ODD_ID}.parquet").to_pandas()
    heard = {round(69 + 12 * np.log2(hz / 440)) for hz in page.evaluate("struck")}
    assert set(notes.pitch[notes.onset.between(start, start + 0.3)]) <= heard <= set(notes.pitch[notes.offset > start])

    # Pressed and measured in one step, so that the machine's load does not matter.
    before, after = viewer.evaluate(
        """(viewer) => {
          const before = viewer.viewer.playback.now();
          viewer.querySelector(".roll").dispatchEvent(new KeyboardEvent("keydown", { key: "s" }));
          return [before, viewer.querySelector("audio").currentTime];
        }"""
    )
    assert after == pytest.approx(before, abs=0.25)
    count = page.evaluate("struck.length")
    wait_until(lambda: state(viewer, "cursor") > after + 0.2, 30)
    assert viewer.locator("audio").evaluate("audio => [audio.paused, audio.src.slice(0, 5)]") == [False, "blob:"]
    assert page.evaluate("struck.length") == count
    page.keyboard.press("Space")
    assert viewer.locator("audio").evaluate("audio => audio.paused")


def test_the_roll_of_an_hour_zooms_and_scrolls(page):
    onsets = np.arange(36_000) / 10
    confidence = np.where(np.arange(36_000) == 30_000, 0.3, 0.9)
    notes = Notes.of(onsets, onsets + 0.5, 40 + np.arange(36_000) % 40, np.where(onsets < 1, 20, 110), confidence)
    page.set_content(performance_html(Performance(notes), MARKUP) + performance_html(performance()))
    viewer, empty = (page.frame_locator("iframe").nth(number).locator(".viewer") for number in (0, 1))
    assert page.frame_locator("iframe").first.locator("h3").inner_text() == MARKUP
    assert sum(colour_at(viewer, 0.25, 40)) > sum(colour_at(viewer, 2.25, 60)) + 200
    roll, length = viewer.locator(".roll"), state(viewer, "length")

    roll.press("+")
    assert state(viewer, "length") == length / 2
    box = roll.bounding_box()
    page.mouse.move(box["x"] + box["width"] - 1, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 39, box["y"] + 50)
    page.mouse.up()
    assert (state(viewer, "start"), state(viewer, "cursor")) == (pytest.approx(length / 2, abs=0.1), 0)
    roll.press("n")
    assert viewer.locator(".readout").inner_text() == "E2 at 50:00.00, 0.50 s, velocity 110, confidence 0.30"
    assert state(viewer, "start") < 3000 < state(viewer, "start") + length / 2
    roll.press("0")
    assert state(viewer, "length") == 3600.4

    # Notes go to Web Audio shortly before they sound, not all at once.
    roll.press("Space")
    assert 0 < viewer.evaluate("() => struck.length") < 1000
    empty.get_by_role("button", name="Play").click()


def test_the_keys_reach_every_marked_note_of_a_chord(page):
    notes = Notes.of([0, 1, 1, 2], [1, 2, 2, 3], [60, 62, 64, 65], [80] * 4, [0.3] * 4)
    page.set_content(performance_html(Performance(notes)))
    viewer = page.frame_locator("iframe").locator(".viewer")
    visited = []
    for key in "nnnnnppp":
        viewer.locator(".roll").press(key)
        visited.append(viewer.locator(".readout").inner_text()[:2])
    assert visited == ["C4", "D4", "E4", "F4", "C4", "F4", "E4", "D4"]


def test_the_corpus_report(page, corpus, tmp_path):
    page.goto((corpus / "report.html").as_uri())
    rows = metadata(corpus)
    assert "failed: not_found" in page.inner_text("#funnel")
    assert MARKUP in page.text_content("#composers")
    assert f"{rows['gone']['duration_s']:.0f} s" in page.inner_text("#composers")
    assert sum(map(int, re.findall(r"(\d) pieces?", page.inner_text("#splits")))) == 3
    assert "Raised when the note density is below 12.5 notes/s." in page.inner_text("#flags")
    assert sorted(page.locator("#rolls h3").all_inner_texts()) == [MARKUP, "Minuet", "Prelude"]

    page.get_by_role("button", name="Length").press("Enter")
    assert first_cells(page) == sorted(rows, key=lambda name: rows[name]["duration_s"] or np.inf)
    assert page.locator("#recordings tr.failed a").count() == 0
    page.fill("#search", "FIRST pianist")
    assert first_cells(page) == [ODD_ID]
    row = page.locator("#recordings tbody tr")
    assert "duplicate of bach" in row.inner_text()
    links = row.locator(".actions a").evaluate_all("links => links.map(link => decodeURIComponent(link.href))")
    assert links == [f"file://{corpus}/midi/{ODD_ID}.mid", f"file://{BACH}#t=2"]
    command = shlex.split(row.locator("code").inner_text())
    assert command == ["piano-corpus", "show", str(corpus), f"--id={ODD_ID}"]
    row.get_by_role("link", name="bach").press("Enter")
    wait_until(lambda: sorted(first_cells(page)) == [ODD_ID, "bach"], 10)

    assert_fits_a_phone(page)
    assert page.evaluate("document.querySelector('#recordings tbody').getBoundingClientRect().top + scrollY") < 600


def test_the_report_plays_the_linked_recording_or_says_that_it_cannot(page, corpus, faults):
    page.goto((corpus / "report.html").as_uri())
    card, other = (page.locator("#rolls .piece", has_text=name) for name in ("First pianist", "Second pianist"))
    card.locator(".roll").click()
    middle = 2 + state(card.locator(".viewer"), "cursor")
    assert middle > 7
    card.get_by_label("Both").check()
    card.get_by_role("button", name="Play").click()
    wait_until(lambda: page.evaluate("struck.length"), 30)
    assert middle - 0.1 < card.locator("audio").evaluate("audio => audio.currentTime") < middle + 4

    other.get_by_label("Recording").check()
    other.get_by_role("button", name="Play").click()
    other.get_by_text("The recording cannot be reached").wait_for()
    assert card.locator("audio").evaluate("audio => audio.paused")
    faults[:] = [fault for fault in faults if "ERR_FILE_NOT_FOUND" not in str(fault)]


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


def test_the_evaluation_page_draws_matched_missed_and_extra_notes(page, tmp_path):
    for side, last in (("true", (2, 3, 64, 80)), ("found", (2, 3, 67, 80))):
        (tmp_path / side).mkdir()
        (tmp_path / side / "a.mid").write_bytes(midi_bytes(performance([(0, 1, 60, 80), (1, 2, 62, 80), last])))
    rows = [("a.mid", MARKUP, MARKUP), (f"{MARKUP}.mid", "", "other")]
    dataset = write_manifest(tmp_path / "true/set.csv", rows, ("midi_filename", "canonical_title", "set"))
    assert run_evaluate(dataset, tmp_path / "out", "--estimates", tmp_path / "found", "--group_by", "set") == 3
    page.goto((tmp_path / "out/scores.html").as_uri())
    assert page.locator("polyline").count() == 2
    assert MARKUP in page.inner_text("#failures")
    assert not re.search(r"[a-z]\.[A-Z]", page.inner_text("#method"))
    assert page.inner_text(".piece h3") == MARKUP
    assert_fits_a_phone(page)
    page.set_viewport_size({"width": 1200, "height": 844})

    viewer = page.locator(".viewer")
    assert re.findall(r"(\w+) \((\d)\)", viewer.inner_text()) == [("matched", "2"), ("missed", "1"), ("extra", "1")]
    state(viewer, "start")
    colours = [colour_at(viewer, time, pitch) for time, pitch in ((0.5, 60), (2.5, 64), (2.5, 67))]
    assert colours == [[0xB4, 0xBA, 0xC3], [0xD5, 0x5E, 0], [0, 0x60, 0xA8]]
    for key in ("n", "s", "Space"):
        viewer.locator(".roll").press(key)
    assert state(viewer, "cursor") >= 2
    assert round(69 + 12 * np.log2(page.evaluate("struck.at(-1)") / 440)) == 64
