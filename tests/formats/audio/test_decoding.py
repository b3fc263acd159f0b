import av
import numpy as np
import pytest
from scipy.signal import correlate

from formats.audio.decoding import decode_audio, read_samples
from formats.audio.excerpt import Excerpt
from formats.errors import RecordingError
from tests.support import add_video, piano, write_audio
from tests.web import Reply

CONTAINERS = [
    ("a.wav", "pcm_s16le", 44_100),
    ("a.aiff", "pcm_s16be", 22_050),
    ("a.flac", "flac", 96_000),
    ("a.mp3", "libmp3lame", 44_100),
    ("a.ogg", "libopus", 48_000),
    ("a.webm", "libopus", 48_000),
]


def assert_same_sound(found, wanted, likeness=0.97):
    assert np.argmax(correlate(found, wanted)) == len(wanted) - 1, "shifted in time"
    assert np.corrcoef(found[: len(wanted) - 10], wanted[:-10])[0, 1] > likeness
    assert found.std() == pytest.approx(wanted.std(), rel=0.1)


@pytest.mark.parametrize(
    ("name", "codec", "rate"),
    [
        *CONTAINERS,
        ("a.wav", "pcm_u8", 8000),
        ("a.wav", "pcm_s24le", 192_000),
        ("a.wav", "pcm_f64le", 11_025),
        ("a.m4a", "aac", 44_100),
        ("a.mp4", "aac", 48_000),
    ],
)
def test_any_container_rate_and_depth(tmp_path, name, codec, rate):
    audio = decode_audio(
        write_audio(tmp_path / name, piano(2, rate=rate), rate, codec, with_video=name.endswith("mp4"))
    )
    assert (audio.damage, audio.sample_rate) == ({}, rate)
    assert_same_sound(audio.waveform.read(), piano(2))


@pytest.mark.parametrize("gains", [(1, 1), (1, -1), (0, 1), (0, 0, 1, 0, 0, 0), (1, -1, 0, 0, 0, 0, 1, -1)])
def test_a_downmix_neither_cancels_nor_dilutes(tmp_path, gains):
    assert_same_sound(read_samples(write_audio(tmp_path / "a.wav", np.outer(piano(2), gains))), piano(2))


@pytest.mark.parametrize(("name", "codec", "rate"), CONTAINERS)
def test_a_cut_file_says_so(tmp_path, name, codec, rate):
    path = write_audio(tmp_path / name, piano(8, rate=rate), rate, codec)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    audio = decode_audio(path)
    assert "truncated" in audio.damage
    assert 3 < audio.waveform.duration_s < 7


def test_a_hole_is_reported_and_later_notes_keep_their_times(tmp_path):
    path = write_audio(tmp_path / "a.ogg", piano(8))
    data = bytearray(path.read_bytes())
    data[len(data) // 3 : len(data) // 3 + 8000] = bytes(8000)
    path.write_bytes(data)
    audio = decode_audio(path)
    assert "damaged_audio" in audio.damage
    assert_same_sound(audio.waveform.read(6 * 16_000), piano(2, 6))


def test_a_change_of_rate_midway(tmp_path):
    halves = [
        write_audio(tmp_path / f"{rate}.aac", piano(2, rate=rate), rate, "aac").read_bytes()
        for rate in (32_000, 48_000)
    ]
    (tmp_path / "joined.aac").write_bytes(b"".join(halves))
    assert decode_audio(tmp_path / "joined.aac").waveform.duration_s == pytest.approx(4, abs=0.2)


def test_non_finite_samples_become_silence(tmp_path):
    samples = piano(1)
    samples[[100, 200]] = np.nan, np.inf
    audio = decode_audio(write_audio(tmp_path / "a.wav", samples, codec="pcm_f32le"))
    assert list(audio.damage) == ["non_finite_audio"]
    assert_same_sound(audio.waveform.read(), piano(1))


def test_an_excerpt_is_exact_and_the_limit_applies_to_it(tmp_path):
    path = write_audio(tmp_path / "a.flac", piano(8))
    audio = decode_audio(path, Excerpt(2.5, 4), max_duration_s=2)
    np.testing.assert_allclose(audio.waveform.read(), piano(1.5, 2.5), atol=1e-4)
    assert reason_of(path, Excerpt(1), 2) == "too_long"
    assert reason_of(path, Excerpt(9)) == "bad_range"


def reason_of(*arguments):
    with pytest.raises(RecordingError) as raised:
        decode_audio(*arguments)
    return raised.value.reason


def test_what_is_not_audio(tmp_path):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "page.wav").write_text("<html>Not found</html>")
    (tmp_path / "folder.wav").mkdir()
    write_audio(tmp_path / "header.wav", [])
    with av.open(str(tmp_path / "video.mp4"), "w") as container:
        add_video(container)
    names = ["absent.wav", "empty.wav", "page.wav", "folder.wav", "header.wav", "video.mp4"]
    assert [reason_of(tmp_path / name) for name in names] == [
        "not_found",
        "empty_file",
        "not_audio",
        "not_a_file",
        "no_samples",
        "no_audio_stream",
    ]


def test_a_file_cannot_make_the_decoder_open_others(tmp_path, site, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url = site.serve("/other.mp3", Reply(write_audio(tmp_path / "other.mp3", piano(1)).read_bytes()))
    (tmp_path / "list.m3u8").write_text(f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n#EXT-X-ENDLIST\n")
    (tmp_path / "list.wav").write_text("ffconcat version 1.0\nfile other.mp3\n")
    assert [reason_of(name) for name in ("list.m3u8", "list.wav", "concat:other.mp3")] == [
        "not_audio",
        "not_audio",
        "not_found",
    ]
    assert site.requests == []


def test_long_audio_is_read_back_from_disk(tmp_path):
    waveform = decode_audio(write_audio(tmp_path / "a.wav", np.tile(piano(10), 8))).waveform
    np.testing.assert_allclose(
        waveform.read(79 * 16_000, 81 * 16_000), np.append(piano(1, 9), np.zeros(16_000)), atol=1e-4
    )
