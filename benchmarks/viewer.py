"""Time the piano-roll viewer in Chromium, on an hour of notes against a minute of them."""

import shutil
import statistics

import numpy as np
from playwright.sync_api import sync_playwright

from formats.pages.viewer import performance_html
from formats.performance import Notes, Performance

_NOTES_PER_S = 12
# Reading a pixel back makes the browser finish the drawing before the clock stops.
_REDRAW_MS = """(element, length) => Array.from({ length: 15 }, (_, step) => {
  const viewer = element.viewer, before = performance.now();
  viewer.setView(step, length);
  viewer.draw();
  viewer.roll.layout.context.getImageData(0, 0, 1, 1);
  return performance.now() - before;
})"""


def _random_performance(seconds: int) -> Performance:
    random, count = np.random.default_rng(0), seconds * _NOTES_PER_S
    onsets = random.uniform(0, seconds, count)
    pitches, velocities = random.integers(21, 109, count), random.integers(1, 128, count)
    return Performance(
        Notes.of(onsets, onsets + random.exponential(0.6, count), pitches, velocities, random.uniform(0.58, 1, count))
    )


def main() -> None:
    """Print the median time of a redraw, with 30 s in view and with the whole piece in view."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        for seconds in (60, 3600):
            page.set_content(performance_html(_random_performance(seconds)))
            viewer = page.frame_locator("iframe").locator(".viewer[data-length]")
            near, whole = (statistics.median(viewer.evaluate(_REDRAW_MS, length)) for length in (30, seconds))
            print(f"{seconds * _NOTES_PER_S:>6,} notes: {near:.0f} ms with 30 s in view, {whole:.0f} ms with all")


if __name__ == "__main__":
    main()
