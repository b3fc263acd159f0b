import io

import mido
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from formats.errors import RecordingError
from formats.midi import midi_bytes, read_midi, read_midi_with_depth, reading_remarks
from tests.support import note_rows, performance


def midi_file(*tracks, ticks=100, kind=1):
    buffer = io.BytesIO()
    mido.MidiFile(type=kind, ticks_per_beat=ticks, tracks=[mido.MidiTrack(track) for track in tracks]).save(file=buffer)
    return buffer.getvalue()


def on(pitch, time=0, velocity=80, channel=0):
    return mido.Message("note_on", note=pitch, velocity=velocity, time=time, channel=channel)


def off(pitch, time):
    return mido.Message("note_off", note=pitch, time=time)


def pedal(value, time):
    return mido.Message("control_change", control=64, value=value, time=time)


def test_an_empty_performance_is_laid_out_like_maestro():
    file = mido.MidiFile(file=io.BytesIO(midi_bytes(performance())))
    assert (file.type, file.ticks_per_beat, len(file.tracks), file.tracks[0][0].tempo) == (1, 384, 2, 500_000)


@given(
    st.lists(st.tuples(st.floats(0, 0.01), st.floats(0, 0.01), st.integers(60, 61), st.integers(-5, 200)), max_size=12)
)
def test_any_notes_give_alternating_strikes_and_releases(rows):
    data = midi_bytes(
        performance([(onset, onset + length, pitch, velocity) for onset, length, pitch, velocity in rows])
    )
    messages = [message for message in mido.MidiFile(file=io.BytesIO(data)) if message.type == "note_on"]
    for pitch in (60, 61):
        assert [each.velocity > 0 for each in messages if each.note == pitch] == [True, False] * sum(
            row[2] == pitch for row in rows
        )
    notes = read_midi(data).notes
    assert (notes.offset > notes.onset).all()


def test_times_are_rounded_to_the_nearest_tick_even_after_an_hour():
    played = performance([(0.0012, 1, 60, 1), (1, 2, 60, 127), (3599.9999, 3600.7, 61, 64)], [(0.5, 1), (1, 3600.5)])
    found = read_midi(midi_bytes(played))
    np.testing.assert_allclose(note_rows(found), note_rows(played), atol=0.5 / 768, rtol=0)
    np.testing.assert_allclose(found.pedals.intervals(), played.pedals.intervals(), atol=0.5 / 768, rtol=0)


def test_tempo_changes_apply_across_tracks_and_drums_are_left_out():
    tempo = [mido.MetaMessage("set_tempo", tempo=1_000_000, time=100)]
    data = midi_file(tempo, [on(60), off(60, 200)], [on(64, 150), on(64, 50, velocity=0)], [on(36, channel=9)])
    assert note_rows(read_midi(data)).tolist() == [[0, 1.5, 60, 80], [1, 1.5, 64, 80]]
    assert reading_remarks(data) == ["the notes on channel 10 are left out as drums (1 of 3)"]


def test_the_tracks_of_a_type_2_file_follow_each_other():
    first = [on(60), off(60, 100), mido.MetaMessage("end_of_track", time=100)]
    second = [mido.MetaMessage("set_tempo", tempo=1_000_000), on(62), off(62, 100)]
    data = midi_file(first, second, [on(64), off(64, 50)], kind=2)
    assert note_rows(read_midi(data)).tolist() == [[0, 0.5, 60, 80], [1, 2, 62, 80], [2, 2.5, 64, 80]]
    assert "type 2" in reading_remarks(data)[0]
    assert reading_remarks(midi_file(first, second)) == []


def test_channel_10_is_the_piano_if_no_other_has_notes():
    part = [on(60, channel=9), pedal(127, 0).copy(channel=9), on(60, 100, 0, 9), pedal(0, 100).copy(channel=9)]
    played = read_midi(midi_file([mido.Message("program_change"), on(50, velocity=0)], part))
    assert (note_rows(played).tolist(), played.pedals.intervals().tolist()) == ([[0, 0.5, 60, 80]], [[0, 1]])


@pytest.mark.parametrize(("division", "ticks"), [(32_767, 2 * 32_767 * 1000), (-(25 << 8) + 40, 1_000_000)])
def test_type_0_with_huge_or_smpte_divisions(division, ticks):
    assert read_midi(midi_file([on(60, ticks), off(60, 1)], ticks=division, kind=0)).notes.onset == pytest.approx(
        [1000], abs=1e-9
    )


def test_zero_length_overlapping_and_unreleased_events():
    track = [
        on(60),
        off(60, 0),
        off(70, 0),
        on(62),
        on(62, 100),
        off(62, 100),
        off(62, 100),
        on(64),
        pedal(63, 0),
        pedal(64, 100),
        on(65, 200),
    ]
    found = read_midi(midi_file(track))
    assert note_rows(found)[:, :3].tolist() == [[0, 0, 60], [0, 0.5, 62], [0.5, 1.5, 62], [1.5, 3, 64], [3, 3, 65]]
    assert found.pedals.intervals().tolist() == [[2, 3]]


def test_a_restrike_written_before_the_release_of_the_same_tick():
    found = read_midi(midi_file([on(60), on(60, 100), off(60, 0), off(60, 100)]))
    assert found.notes.intervals().tolist() == [[0, 0.5], [0.5, 1]]


@pytest.mark.parametrize("data", [b"", b"not midi at all", midi_file([on(60), off(60, 10)])[:-6]])
def test_unreadable_files(data):
    with pytest.raises(RecordingError, match="not a readable MIDI file"):
        read_midi(data)


def test_the_pedal_extends_notes_until_it_lifts_or_they_are_struck_again():
    played = performance(
        [(0, 0.5, 59, 1), (0, 1.5, 60, 1), (1.2, 1.4, 62, 1), (2, 2.2, 62, 1), (2, 4, 64, 1)], [(1, 3)]
    )
    assert played.extended_by_pedal().notes.offset.tolist() == [0.5, 3, 2, 3, 4]


def test_a_pitch_beyond_midi_is_refused():
    with pytest.raises(ValueError, match="0 to 127"):
        midi_bytes(performance([(0, 1, 128, 64)]))


def test_the_pedals_depth_is_kept_beside_its_presses():
    moves = [mido.Message("control_change", control=64, value=value, time=480) for value in (40, 90, 70, 63, 127)]
    buffer = io.BytesIO()
    mido.MidiFile(tracks=[mido.MidiTrack(moves)]).save(file=buffer)
    played, depth = read_midi_with_depth(buffer.getvalue())
    assert played.pedals.intervals().tolist() == [[1, 2]]
    assert depth.at(np.array([0.1, 0.6, 1.6, 9])).tolist() == [0, 40, 70, 127]
