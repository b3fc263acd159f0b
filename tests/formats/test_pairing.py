import pytest

from formats.evaluation.pairing import pair_files

CASES = {
    "beside": ("a.wav a.mp3", "a.mid a.midi other/a.mid", ["a.mid", "a.mid"]),
    "side by side": ("audio/x/A.wav audio/y/a.wav", "MIDI/x/a.mid MIDI/y/a.mid", ["MIDI/x/a.mid", "MIDI/y/a.mid"]),
    "any folder names": ("x/takes/a.wav y/takes/a.wav", "x/true/a.mid y/true/a.mid", ["x/true/a.mid", "y/true/a.mid"]),
    "one side is flat": ("x/a.wav y/b.wav", "a.mid b.mid", ["a.mid", "b.mid"]),
    "flat, with one name twice": ("x/a.wav y/a.wav", "a.mid", [["a.mid"], ["a.mid"]]),
    "another folder's piece": ("x/a.mid y/b.mid", "z/a.mid y/b.mid", [["z/a.mid"], "y/b.mid"]),
    "taken already": ("x/a.mid y/a.mid", "x/a.mid", ["x/a.mid", None]),
    "affixes": ("a.mid b.mid c.mid", "a_mt3.mid b.wav.mid out-c.mid", ["a_mt3.mid", "b.wav.mid", "out-c.mid"]),
    "whole words only": ("op1.mid", "op10_tool.mid", [None]),
    "the longest name": ("a.mid a_coda.mid", "a_coda_mt3.mid", [None, "a_coda_mt3.mid"]),
    "the exact name first": ("midi/a.mid", "a.mid a_tool.mid", ["a.mid"]),
    "two tools": ("a.mid", "a_one.mid a_two.mid", [["a_one.mid", "a_two.mid"]]),
    "a number": ("a.mid b.mid", "a_2.mid b_no3_tool.mid", [["a_2.mid"], ["b_no3_tool.mid"]]),
    "a number on every file": ("a.mid b.mid", "a_2.mid b_2.mid", ["a_2.mid", "b_2.mid"]),
    "a piece outside the split": ("a.mid", "a_tool.mid a_coda_tool.mid", ["a_tool.mid"]),
    "only such a piece": ("a.mid b.mid", "a_coda_mt3.mid b_mt3.mid", [["a_coda_mt3.mid"], "b_mt3.mid"]),
    "words used once": (
        "a.mid b.mid c.mid",
        "a_my.mid b_my.mid c_and_d.mid",
        ["a_my.mid", "b_my.mid", ["c_and_d.mid"]],
    ),
    "a movement": ("sonata.mid", "sonata_2nd_mvt.mid", [["sonata_2nd_mvt.mid"]]),
    "one composer of several": ("x/a.mid x/b.mid", "x/b.mid y/a.mid", [["y/a.mid"], "x/b.mid"]),
    "a composer who is not there": ("x/a.mid", "y/a.mid z/b.mid", [["y/a.mid"]]),
}


@pytest.mark.parametrize("case", CASES)
def test_a_file_is_paired_in_doubt_or_alone(case):
    paths, others, wanted = CASES[case]
    found = pair_files(paths.split(), others.split(), allows_affixes=True)
    assert [found.pairs.get(path) or found.doubts.get(path) for path in paths.split()] == wanted


def test_affixes_are_not_allowed_by_default():
    assert pair_files(["a.wav"], ["a_tool.mid"]).pairs == {}
