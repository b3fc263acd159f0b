import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from formats.performance import Performance
from model.core.spec import DecodingSettings
from model.decoding.notes import NoteDecoder
from model.decoding.peaks import find_peaks
from model.decoding.pedals import PedalDecoder
from model.training.config import TargetSettings
from model.training.targets import make_targets
from tests.support import note_rows, performance


def decode(rolls, settings, rate=100, block=10_000):
    frames = len(rolls["frame"])
    notes, pedals = NoteDecoder(settings, rate), PedalDecoder(settings, rate)
    for start in range(0, frames, block):
        for decoder in (notes, pedals):
            decoder.feed({name: roll[start : start + block] for name, roll in rolls.items()})
    return Performance(notes.finish((frames - 1) / rate), pedals.finish((frames - 1) / rate))


def targets(played, frames, rate=100, **settings):
    return make_targets(played, frames, rate, TargetSettings(**{"velocity_reach": 1} | settings))


def spans(gaps):
    """Consecutive (onset, offset) in frames. Peaks closer than the decoder's reach merge, so none is that short."""
    steps = st.lists(st.tuples(st.floats(10, 80), gaps), max_size=5)
    return st.tuples(st.floats(0, 20), steps).map(
        lambda drawn: np.cumsum([drawn[0], *np.ravel(drawn[1])])[:-1].reshape(-1, 2)
    )


@given(
    st.dictionaries(
        st.integers(21, 108), st.tuples(spans(st.just(0) | st.floats(3, 50)), st.integers(1, 127)), max_size=5
    ),
    spans(st.floats(3, 50)),
    st.sampled_from([(100, 5), (50, 3)]),
    st.integers(1, 400),
    st.sampled_from(["regression", "likeliest"]),
)
def test_targets_decode_to_the_original_events(keys, pedals, geometry, block, method):
    rate, sharpness = geometry
    rows = [(*span / rate, pitch, velocity) for pitch, (own, velocity) in keys.items() for span in own]
    played = performance(rows, pedals / rate)
    settings = DecodingSettings(method=method, pedal_onset_threshold=0.3, gap_before_restrike=False)
    found = decode(targets(played, 700, rate, sharpness=sharpness), settings, rate, block)
    wanted, got = (rows[np.lexsort((rows[:, 0], rows[:, 2]))] for rows in map(note_rows, (played, found)))
    np.testing.assert_allclose(got, wanted, atol=1e-3)
    np.testing.assert_allclose(found.pedals.intervals(), played.pedals.intervals(), atol=1e-3)


def test_refinement_worked_by_hand():
    peaks = find_peaks(np.array([[0, 0.2, 0.6, 0.8, 0.7, 0.3, 0]]).T, 0.3, 2)
    assert peaks.frame.tolist() == [3]
    assert peaks.shift == pytest.approx([0.5 * (0.7 - 0.6) / (0.8 - 0.6)])


@pytest.mark.parametrize("width", [2, 3, 12])
def test_a_flat_peak_is_one_note(width):
    peaks = find_peaks(np.array([[0, 0, 0.5, *[1.0] * width, 0.5, 0, 0]]).T, 0.3, 2)
    assert (peaks.frame + peaks.shift).tolist() == [3.5]


@pytest.mark.parametrize("method", ["regression", "likeliest"])
def test_events_at_both_ends_are_kept_and_stay_inside_the_audio(method):
    played = performance([(0.002, 0.3, 60, 80), (0.5, 9, 62, 80)], [(0, 9)])
    found = decode(targets(played, 801), DecodingSettings(method=method))
    np.testing.assert_allclose(note_rows(found), [(0.002, 0.3, 60, 80), (0.5, 8, 62, 80)], atol=1e-6)
    assert found.pedals.intervals().tolist() == [[0, 8]]


@pytest.mark.parametrize("method", ["regression", "likeliest"])
def test_the_six_second_limit_is_a_setting(method):
    found = decode(targets(performance([(0.5, 9, 62, 80)]), 1000), DecodingSettings(method=method, longest_note_s=6))
    assert found.notes.offset.tolist() == [6.5]


def hesitating(odds_of_ends):
    """The outputs of a network that knows only the odds of each end of one note."""
    each = [(odds, targets(performance([(0.1, end, 60, 80)]), 200, 50, sharpness=3)) for end, odds in odds_of_ends]
    return {name: sum(odds * rolls[name] for odds, rolls in each) for name in each[0][1]}


@pytest.mark.parametrize(
    ("odds_of_ends", "frame_threshold", "wanted"),
    [
        ([(0.507, 0.45), (1.2, 0.2), (2.5, 0.35)], 0.03, 0.507),
        ([(0.5, 0.35), (1.2, 0.2), (2.507, 0.45)], 0.03, 2.507),
        ([(0.5, 0.35), (1.2, 0.2), (2.507, 0.45)], 0.5, 1.22),
        ([(0.5, 0.4), (9, 0.6)], 0.03, 3.98),
    ],
)
def test_a_note_takes_the_likeliest_of_several_ends(odds_of_ends, frame_threshold, wanted):
    settings = DecodingSettings(method="likeliest", frame_threshold=frame_threshold)
    assert decode(hesitating(odds_of_ends), settings, 50).notes.offset == pytest.approx([wanted], abs=1e-3)


@given(st.integers(0, 1000), st.integers(1, 60))
def test_likeliest_ends_of_any_outputs_are_in_order_whatever_the_blocks(seed, block):
    rng = np.random.default_rng(seed)
    rolls = {name: rng.random((60, 88), np.float32) ** 6 for name in ("onset", "offset")}
    rolls["frame"] = rng.random((60, 88), np.float32)
    settings = DecodingSettings(method="likeliest", gap_before_restrike=False)
    whole = decode(rolls, settings, 50)
    np.testing.assert_array_equal(note_rows(decode(rolls, settings, 50, block)), note_rows(whole))
    notes = whole.notes[whole.notes.onset < 1.1]
    assert np.all((notes.onset < notes.offset) & (notes.offset <= notes.next_strike() + 1e-9))


def pedal_outputs(*odds_of_presses):
    """The outputs of a network that knows only the odds of each way to pedal."""
    each = [(odds, targets(performance([], presses), 200, 50, sharpness=3)) for odds, presses in odds_of_presses]
    return {name: sum(odds * rolls[name] for odds, rolls in each) for name in each[0][1]}


HELD, CHANGED = [(0.507, 3.013)], [(0.507, 1.5), (1.633, 3.013)]


@pytest.mark.parametrize(
    ("odds_of_presses", "wanted"),
    [
        ([(0.4, CHANGED), (0.6, HELD)], CHANGED),
        ([(0.1, CHANGED), (0.9, HELD)], HELD),
        ([(0.7, HELD), (0.3, [])], HELD),
        ([(0.3, HELD), (0.7, [])], []),
        ([(1, [(-1, 1.207), (3, 9)])], [(0, 1.207), (3, 3.98)]),
    ],
)
def test_the_likeliest_pedalling_weighs_presses_and_lifts_against_frames(odds_of_presses, wanted):
    found = decode(
        pedal_outputs(*odds_of_presses), DecodingSettings(method="likeliest", pedal_onset_threshold=0.15), 50
    )
    np.testing.assert_allclose(found.pedals.intervals(), np.reshape(wanted, (-1, 2)), atol=1e-3)


@given(st.integers(0, 1000), st.integers(1, 80), st.sampled_from([0.1, 1, 4]))
def test_the_likeliest_presses_of_any_outputs_are_in_order(seed, frames, power):
    rng, decoder = (
        np.random.default_rng(seed),
        PedalDecoder(DecodingSettings(method="likeliest", pedal_onset_threshold=0.15), 50),
    )
    decoder.feed(
        {f"pedal_{name}": rng.random((frames, 1), np.float32) ** power for name in ("onset", "offset", "frame")}
    )
    pedals = decoder.finish(frames / 50)
    assert np.all(np.diff([0, *pedals.intervals().ravel(), frames / 50]) >= 0)
    assert np.all((pedals.confidence >= 0) & (pedals.confidence <= 1))


@pytest.mark.parametrize(("output", "velocity"), [(0.0, 1), (1.0, 127)])
def test_velocity_stays_playable(output, velocity):
    rolls = targets(performance([(0.1, 0.3, 60, 80)]), 50)
    rolls["velocity"][:] = output
    assert decode(rolls, DecodingSettings()).notes.velocity.tolist() == [velocity]


@pytest.mark.parametrize("method", ["onsets_and_frames", "frames"])
def test_the_baselines_decode_to_whole_frames(method):
    rolls = targets(performance([(0.123, 0.456, 60, 80)]), 100, style="binary")
    assert np.flatnonzero(rolls["onset"][:, 39]).tolist() == [12]
    rolls = {"frame": rolls["frame"]} if method == "frames" else rolls
    assert decode(rolls, DecodingSettings(method=method)).notes.intervals().tolist() == [[0.12, 0.47]]


def test_the_last_note_of_an_hour_is_as_exact_as_the_first():
    block = targets(performance([(0.12345, 0.5, 60, 80)]), 1000)
    decoder = NoteDecoder(DecodingSettings(), 100)
    for _ in range(360):
        decoder.feed(block)
    np.testing.assert_allclose(decoder.finish(3600).onset, 0.12345 + 10 * np.arange(360), atol=1e-7, rtol=0)


def test_a_press_just_after_the_start_keeps_its_time():
    settings = DecodingSettings(method="likeliest", pedal_onset_threshold=0.3)
    for rate, sharpness in ((100, 5), (50, 3)):
        for frame in np.arange(0, 8, 0.125):
            played = performance([], np.array([[frame, frame + 10]]) / rate)
            found = decode(targets(played, 60, rate, sharpness=sharpness), settings, rate, 60)
            np.testing.assert_allclose(found.pedals.intervals(), played.pedals.intervals(), atol=1e-3)
