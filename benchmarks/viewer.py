"""Time the piano-roll viewer in Chromium, on an hour of notes against a minute of them."""

import shutil
import statistics

import numpy as np
from playwright.sync_api import Page, sync_playwright

from formats.pages.rendering import render
from formats.pages.viewer import viewer_data
from formats.performance import Notes, Performance

_NOTES_PER_S = 12
_REDRAWS = 20
# Reading a pixel back makes the browser finish the drawing.
_REDRAW = """([length, count]) => {
  const { viewer } = document.querySelector(".viewer");
  for (let step = 0; step < count; step++) {
    viewer.setView(step, length);
    viewer.draw();
    viewer.roll.layout.context.getImageData(0, 0, 1, 1);
  }
}"""


def _random_performance(seconds: int) -> Performance:
    random, count = np.random.default_rng(0), seconds * _NOTES_PER_S
    onsets = random.uniform(0, seconds, count)
    pitches, velocities = random.integers(21, 109, count), random.integers(1, 128, count)
    return Performance(
        Notes.of(onsets, onsets + random.exponential(0.6, count), pitches, velocities, random.uniform(0.58, 1, count))
    )


def _redraw_ms(page: Page, seconds_in_view: int) -> float:
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable")

    def cpu_s() -> float:
        metrics = session.send("Performance.getMetrics")["metrics"]
        return float(next(metric["value"] for metric in metrics if metric["name"] == "ProcessTime"))

    rounds = []
    for _ in range(3):
        before = cpu_s()
        page.evaluate(_REDRAW, [seconds_in_view, _REDRAWS])
        rounds.append(1000 * (cpu_s() - before) / _REDRAWS)
    return statistics.median(rounds)


def main() -> None:
    """Print the page's CPU time for a redraw, with 30 s in view and with the whole piece in view."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for seconds in (60, 3600):
            page = browser.new_page()
            page.set_content(render("notebook.html", title="", roll=viewer_data(_random_performance(seconds))))
            near, whole = _redraw_ms(page, 30), _redraw_ms(page, seconds)
            print(f"{seconds * _NOTES_PER_S:>6,} notes: {near:.0f} ms with 30 s in view, {whole:.0f} ms with all")


if __name__ == "__main__":
    main()
