import pytest

from formats.errors import ModelFault
from tests.support import metadata, performance, piano, run_transcribe, write_audio
from transforms import assess
from transforms.cut import no_pieces_verdict
from transforms.work.task import Outcome, Task


def test_an_error_while_assessing_fails_only_that_recording(tmp_path, monkeypatch):
    statistics = assess.music_statistics

    def failing(played, duration_s):
        if duration_s < 2.5:
            raise IndexError("no such note")
        return statistics(played, duration_s)

    monkeypatch.setattr(assess, "music_statistics", failing)
    write_audio(tmp_path / "in/bad.wav", piano(2))
    write_audio(tmp_path / "in/good.wav", piano(3))
    assert run_transcribe(tmp_path / "in", tmp_path / "out") == 3
    rows = metadata(tmp_path / "out")
    assert (rows["bad"]["reason"], rows["bad"]["midi_path"], rows["good"]["status"]) == ("internal_error", None, "done")


@pytest.mark.parametrize("error", [ModelFault("broken"), MemoryError()])
def test_a_fault_of_the_machine_while_assessing_stops_the_run(monkeypatch, error):
    def failing(notes):
        raise error

    monkeypatch.setattr(assess, "landmarks", failing)
    played = performance([(0, 1, 60, 64)], [])
    with pytest.raises(ModelFault):
        assess.assess(Outcome(Task(*"abcde"), performances=[played], measures={"duration_s": 1}), False)


def test_cut_tells_short_pieces_from_no_piano():
    assert no_pieces_verdict([], 30).reason == "no_solo_piano"
    verdict = no_pieces_verdict([{"start_s": 0, "end_s": 4}, {"start_s": 10, "end_s": 22.5}], 30)
    assert verdict.reason == "pieces_too_short"
    assert "12.5 s" in verdict.detail and "--shortest_s is 30" in verdict.detail
