"""Files whose headers or timestamps mislead."""

import struct

import numpy as np
import pytest

from formats.audio.decoding import decode_audio
from tests.support import (
    metadata,
    piano,
    record_times,
    redone,
    run_transcribe,
    write_audio,
    write_manifest,
    write_streams,
)

AUDIO = piano(3)


def assert_plays(path, delay_s=0.0, duration_s=3.0, **options):
    audio = decode_audio(path, max_duration_s=60, **options)
    samples = audio.waveform.read()
    assert (audio.damage, audio.waveform.duration_s) == ({}, pytest.approx(delay_s + duration_s, abs=0.2))
    likeness = np.correlate(samples[: round((delay_s + 1.2) * 16_000)], AUDIO[:16_000], "valid")
    assert likeness.argmax() / 16_000 == pytest.approx(delay_s, abs=0.075)
    assert likeness.max() > 0.7 * np.square(AUDIO[:16_000]).sum()


@pytest.mark.parametrize(("name", "codec"), [("a.mkv", "flac"), ("a.mp4", "aac"), ("a.m2ts", "mp2")])
def test_times_count_from_where_the_video_starts(tmp_path, name, codec):
    assert_plays(write_streams(tmp_path / name, [AUDIO], codec, video_s=5, start_s=1.5), 1.5)


@pytest.mark.parametrize(("name", "codec"), [("a.wmv", "wmav2"), ("a.mkv", "flac"), ("a.avi", "pcm_s16le")])
def test_a_video_may_outlast_its_audio(tmp_path, name, codec):
    audio = decode_audio(write_streams(tmp_path / name, [AUDIO], codec, video_s=6))
    assert (audio.damage, audio.waveform.duration_s) == ({}, pytest.approx(3, abs=0.2))


def test_a_stream_that_was_joined_late(tmp_path):
    assert_plays(write_streams(tmp_path / "a.opus", [AUDIO], "libopus", start_s=30_000))


@pytest.mark.parametrize("stated", [0, 20_000, 0x7F000008, 0xFFFFFFFF])
@pytest.mark.parametrize(
    ("name", "codec", "chunk", "order"), [("a.wav", "pcm_s16le", b"data", "<I"), ("a.aiff", "pcm_s16be", b"SSND", ">I")]
)
def test_a_header_that_was_never_updated(tmp_path, name, codec, chunk, order, stated):
    data = bytearray(write_audio(tmp_path / name, AUDIO, codec=codec).read_bytes())
    place = data.index(chunk) + 4
    data[place : place + 4], data[4:8] = (
        struct.pack(order, stated),
        struct.pack(order, min(stated + place - 4, 0xFFFFFFFF)),
    )
    (tmp_path / name).write_bytes(data)
    assert_plays(tmp_path / name)


@pytest.mark.parametrize("tail", [b"LIST" + struct.pack("<I", 9000) + b"x" * 9000, b"TAG" + b"x" * 125, bytes(512)])
def test_what_follows_the_samples_is_not_taken_for_sound(tmp_path, tail):
    (tmp_path / "b.wav").write_bytes(write_audio(tmp_path / "a.wav", AUDIO).read_bytes() + tail)
    assert len(decode_audio(tmp_path / "b.wav").waveform) == len(AUDIO)


@pytest.mark.parametrize(("kind", "tag", "scale"), [(">i2", 1, 2**15), (">i4", 1, 2**31), (">f4", 3, 1)])
def test_a_big_endian_wav(tmp_path, kind, tag, scale):
    data, size = (AUDIO * scale).astype(kind).tobytes(), np.dtype(kind).itemsize
    header = struct.pack(
        ">4sI8sIHHIIHH4sI",
        b"RIFX",
        36 + len(data),
        b"WAVEfmt ",
        16,
        tag,
        1,
        16_000,
        16_000 * size,
        size,
        8 * size,
        b"data",
        len(data),
    )
    (tmp_path / "a.wav").write_bytes(header + data)
    np.testing.assert_allclose(decode_audio(tmp_path / "a.wav").waveform.read(), AUDIO, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.caf", "pcm_s16be"), ("a.w64", "pcm_s16le"), ("a.au", "pcm_s16be"), ("a.wmv", "wmav2")]
)
def test_a_cut_file_says_so(tmp_path, name, codec):
    path = write_streams(tmp_path / name, [AUDIO], codec, video_s=name == "a.wmv")
    assert decode_audio(path).damage == {}
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert "truncated" in decode_audio(path).damage


def test_files_that_are_joined_end_to_end(tmp_path):
    (tmp_path / "b.mp3").write_bytes(write_audio(tmp_path / "a.mp3", AUDIO).read_bytes() * 2)
    assert_plays(tmp_path / "b.mp3", duration_s=6.1)
    (tmp_path / "b.wav").write_bytes(write_audio(tmp_path / "a.wav", AUDIO).read_bytes() * 2)
    assert "another file is joined on" in decode_audio(tmp_path / "b.wav").damage["truncated"]


def test_a_track_column_chooses_and_the_choice_is_recorded(tmp_path):
    write_streams(tmp_path / "a.mkv", [np.zeros_like(AUDIO), AUDIO], "flac")
    write_audio(tmp_path / "album.wav", AUDIO)
    rows = [("silent", "a.mkv", 1), ("piano", "a.mkv", 2), ("absent", "a.mkv", 3), ("album", "album.wav", 7)]
    manifest = write_manifest(tmp_path / "pieces.csv", rows, ("id", "source", "track"))
    assert run_transcribe(manifest, tmp_path / "out") == 3
    found = {name: (row["reason"], row["audio_track"]) for name, row in metadata(tmp_path / "out").items()}
    assert found == {"silent": ("silent", 1), "piano": (None, 2), "absent": ("bad_track", None), "album": (None, None)}

    for track in (1, 2):
        before = record_times(tmp_path / "again")
        assert (
            run_transcribe(write_manifest(manifest, [("a.mkv", track)], ("source", "track")), tmp_path / "again") == 0
        )
        assert (redone(tmp_path / "again", before), metadata(tmp_path / "again")["a"]["audio_track"]) == ({"a"}, track)


def test_a_folder_says_what_it_passed_over(tmp_path, capsys):
    for name in ("a.m2ts", "b.VOB", "c.txt", "d.txt", "e.xyz", ".hidden"):
        (tmp_path / name).touch()
    assert run_transcribe(tmp_path, tmp_path / "out", "--plan") == 0
    shown = capsys.readouterr()
    assert [line.split()[0] for line in shown.out.splitlines()] == ["a", "b"]
    assert "Passed over 3 files that are not audio or video by their names: 2 .txt, 1 .xyz." in shown.err
