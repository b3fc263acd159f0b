import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formats.corpus.leakage import count_leakage
from pipelines.tables.splits import assign_splits, drawn_split
from pipelines.tables.work_groups import group_and_split


def fingerprint(music):
    """Each letter is a minute of different music."""
    hashes = [np.random.default_rng(ord(letter)).integers(3 << 30, 4 << 30, 100) for letter in music]
    return np.array(hashes, "<u4").tobytes()


def run(music, split_by=("work",), previous=None, rule_changed=False, **columns):
    """`music` maps ids to letters, and `previous` is an earlier result. Returns the rows by id, and the report."""
    ids, previous = list(music), previous or {}
    table = {
        "id": ids,
        "duration_s": [60.0 * len(letters) for letters in music.values()],
        "original": range(len(ids)),
        "previous_work_group": [previous.get(name, {}).get("group") for name in ids],
        "previous_split": [previous.get(name, {}).get("split") for name in ids],
    }
    batch = np.arange(len(ids)), [fingerprint(letters) for letters in music.values()]
    *found, report = group_and_split(pa.table(table | columns), lambda: [batch], split_by, rule_changed)
    rows = zip(*(column.to_pylist() for column in found), strict=True)
    return {
        name: dict(zip(("group", "rank", "split"), row, strict=True)) for name, row in zip(ids, rows, strict=True)
    }, report


def column(rows, name):
    return [row[name] for row in rows.values()]


MANY = {f"take {number}": chr(200 + number // 4) for number in range(400)}


def test_splitting_by_work_leaks_nothing_and_by_id_says_how_much():
    by_id, report = run(MANY, ["id"])
    assert column(by_id, "split") == [drawn_split(f"id {name}") for name in MANY]
    assert report.leakage.leaking_rows == report.leakage.test_rows == column(by_id, "split").count("test")
    assert "--split_by work" in report.sentences()[0]

    by_work, report = run(MANY, previous=by_id, rule_changed=True)
    assert len({(row["group"], row["split"]) for row in by_work.values()}) == 100
    assert column(by_work, "group") == column(by_id, "group")
    assert report.leakage.leaking_rows == 0 < report.leakage.test_rows
    moved = sum(by_id[name]["split"] != by_work[name]["split"] for name in MANY)
    assert report.sentences() == [f"{moved} rows moved to another split."]


def test_neither_row_order_nor_a_rerun_changes_anything():
    rows, report = run(MANY)
    assert run(dict(reversed(MANY.items())))[0] == rows
    assert run(MANY, previous=rows) == (rows, report)
    assert report.sentences() == []


@settings(max_examples=30)
@given(st.lists(st.text("abcdef", min_size=1, max_size=3), min_size=2, max_size=9), st.integers(1, 8))
def test_growth_never_moves_a_row(music, count):
    music = {f"id{9 - number}": "".join(dict.fromkeys(letters)) for number, letters in enumerate(music)}
    before, _ = run(dict(list(music.items())[:count]))
    after, report = run(music, previous=before)
    assert all(after[name]["split"] == row["split"] for name, row in before.items())
    assert report.moved_rows == 0
    for group in set(column(after, "group")):
        ranks = sorted(row["rank"] for row in after.values() if row["group"] == group)
        assert ranks == list(range(1, len(ranks) + 1))


def test_a_new_row_takes_its_works_name_and_split():
    before = {"z": {"group": "kept", "split": "test"}}
    after, report = run({"a": "x", "z": "x"}, previous=before)
    assert after["a"] == {"group": "kept", "rank": 1, "split": "test"}
    assert report.sentences() == []


def test_a_recording_that_joins_two_splits_moves_nothing_and_is_reported_once():
    before = {"first": {"group": "1", "split": "test"}, "second": {"group": "2", "split": "train"}}
    music = {"first": "a", "second": "bc", "whole": "abcd"}
    after, report = run(music, previous=before)
    assert column(after, "split") == ["test", "train", "train"]
    assert report.joins == (({"train": ["whole"]}, {"test": ["first"], "train": ["second"]}),)
    assert all(name in report.sentences()[-1] for name in music)
    _, report = run(music, previous=after)
    assert (report.joins, report.divided_sets) == ((), 1)


def test_a_group_that_divides_gets_two_names():
    before, _ = run({"a": "x", "b": "x", "c": "x"})
    after, _ = run({"a": "y", "b": "x", "c": "x"}, previous=before)
    assert after["a"]["group"] != after["b"]["group"] == before["b"]["group"]


def test_the_manifest_wins_with_a_warning():
    music = {"a": "x", "b": "x", "c": "y", "d": "y"}
    rows, report = run(music, split=["train", "test", "holdout", ""])
    assert column(rows, "split") == ["train", "test", "holdout", "holdout"]
    assert (report.separated_works, report.leakage) == (1, (1, 1))
    assert "separates the recordings of 1 work." in report.sentences()[-1]


def test_the_manifest_is_warned_of_when_it_parts_a_movement_from_its_sonata():
    rows, report = run({"first": "a", "second": "bc", "whole": "abcd"}, split=["test", "", "train"])
    assert column(rows, "split") == ["test", "train", "train"]
    assert report.separated_works == 1


@pytest.mark.parametrize("source", ["manifest", "last run"])
def test_in_a_divided_work_a_copy_follows_its_original_and_another_performance_goes_to_train(source):
    music, original = dict.fromkeys(["a", "b", "copy of b", "new"], "x"), [0, 1, 1, 3]
    if source == "manifest":
        rows, _ = run(music, original=original, split=["train", "test", "", ""])
    else:
        rows, _ = run(music, original=original, previous={"a": {"split": "train"}, "b": {"split": "test"}})
    assert column(rows, "split") == ["train", "test", "test", "train"]


def test_ranks_duplicates_and_unfinished_rows():
    music = dict.fromkeys(["flagged", "worse", "best", "copy", "failed", "repeat"], "xyz") | {"excerpt": "x"}
    rows, _ = run(
        music,
        original=[0, 1, 2, 1, 4, 2, 6],
        is_finished=[True, True, True, True, False, False, True],
        estimated_f1=[0.99, 0.9, 0.95, 0.99, None, None, 0.99],
        flag_count=[1, 0, 0, 0, 0, 0, 0],
    )
    assert column(rows, "rank") == [3, 2, 1, None, None, None, 4]
    group, split = rows["best"]["group"], rows["best"]["split"]
    assert column(rows, "group") == [group] * 4 + [None, None, group]
    assert column(rows, "split") == [split] * 4 + [None, split, split]


def test_any_shared_key_keeps_rows_together():
    music = {"a": "x", "b": "x", "c": "y", "d": "z", "e": "w"}
    keys = {"key:performer": ["", "Haskil", "HASKIL", None, "Lipatti"], "key:album": [None, None, "1", "1", "Haskil"]}
    rows, _ = run(music, ["work", "performer", "album"], split=["mine", "", "", "", ""], **keys)
    assert column(rows, "split") == ["mine"] * 4 + [drawn_split("performer lipatti")]


@settings(max_examples=30)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["", "Bach", "bach", "Liszt"]), st.sampled_from(["", "", "", "dev", "x"]), st.booleans()
        ),
        min_size=1,
        max_size=8,
    )
)
def test_splitting_by_composer_agrees_with_assign_splits(cells):
    composers, splits, is_copy = map(list, zip(*cells, strict=True))
    music = {f"take {number}": "" for number in range(len(cells))}
    original = [0 if copy else number for number, copy in enumerate(is_copy)]
    labels = [
        [f"composer {composer.casefold()}", f"id take {first}"] if composer else [f"id take {first}"]
        for composer, first in zip(composers, original, strict=True)
    ]
    rows, _ = run(music, ["composer"], original=original, split=splits, **{"key:composer": composers})
    of_copies = min((split for split, first in zip(splits, original, strict=True) if split and first == 0), default="")
    expected = [
        split or (of_copies if first == 0 else "") or assigned
        for split, first, assigned in zip(splits, original, assign_splits(labels, splits), strict=True)
    ]
    assert column(rows, "split") == expected


@pytest.mark.parametrize(("status", "leaking"), [("done", 2), ("skipped", 0)])
def test_leakage_worked_by_hand(status, leaking):
    table = {
        "work_group": ["x", "x", "x", "y", "y", None, None],
        "split": ["train", "test", "test", "validation", "test", "train", "test"],
        "status": [status] + ["done"] * 6,
    }
    assert count_leakage(pa.table(table)) == (leaking, 4)
    assert count_leakage(pa.table({"split": ["test"]})) is None
