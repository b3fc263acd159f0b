import pytest

from formats.errors import UsageError
from pipelines.finding.growing_manifest import GrowingManifest

ROWS = [{"id": name, "title": f"Piece {name}"} for name in "abc"]


def opened(path, columns=("id", "title"), **options):
    return GrowingManifest(str(path), (), columns, "id", key=["id"], **options)


def grow(path, rows, **options):
    manifest = opened(path, **options)
    added = manifest.add(rows)
    manifest.save()
    return [row["id"] for row in added]


def test_rows_that_were_edited_or_deleted_are_not_added_again(tmp_path):
    path = tmp_path / "found.csv"
    assert grow(path, ROWS) == ["a", "b", "c"]
    path.write_text("id,title\nc,Mine\nrenamed,Piece a\n")
    assert grow(path, ROWS) == []
    assert path.read_bytes() == b"id,title\nc,Mine\nrenamed,Piece a\n"
    assert grow(path, [*ROWS, {"id": "d", "title": 1.5}]) == ["d"]
    assert path.read_text("utf-8-sig") == "id,title\nc,Mine\nrenamed,Piece a\nd,1.5\n"

    path.unlink()
    assert grow(path, ROWS[:1]) == ["a"]
    assert grow(path, ROWS) == ["b", "c"]


def test_the_users_layout_and_comments_are_kept(tmp_path):
    path = tmp_path / "found.csv"
    theirs = 'My list\nnote;title;id\n# first\n=1+1;"Two\nlines";a\n\n# check this\n;Étude, No. 1;b'
    path.write_text(theirs, "cp1252")
    with pytest.raises(UsageError, match=r"Cannot add to .* Save the file as UTF-8"):
        opened(path)
    assert grow(path, [*ROWS[:2], {"id": "c", "title": "=x; y"}], encoding="cp1252") == ["c"]
    assert path.read_text("utf-8-sig") == f'{theirs}\n;"\'=x; y";c\n'

    grow(path, [{"id": "d", "year": 1900}], columns=["id", "year"])
    assert "# first\n" in path.read_text() and "a;\n\n# check this\n" in path.read_text()
    assert [tuple(row.values()) for row in opened(path).rows] == [
        ("=1+1", "Two\nlines", "a", ""),
        ("", "Étude, No. 1", "b", ""),
        ("", "=x; y", "c", ""),
        ("", "", "d", "1900"),
    ]


def test_edits_that_are_saved_during_a_run_win(tmp_path):
    path = tmp_path / "found.csv"
    manifest = opened(path)
    first, second, third = manifest.add(ROWS)
    manifest.save()
    path.write_text("id,title,note\nb,Mine,\na,Piece a,good\n")
    first["title"] = second["title"] = third["title"] = "Found"
    manifest.add([{"id": "d"}])
    manifest.save()
    assert path.read_text("utf-8-sig") == "id,title,note\nb,Mine,\na,Found,good\nd,,\n"


def test_an_empty_column_does_not_shift_new_rows(tmp_path):
    path = tmp_path / "found.csv"
    path.write_text("id,,title\na,,Mine\n")
    grow(path, ROWS[:2])
    assert opened(path).rows == [{"id": "a", "title": "Mine"}, ROWS[1]]


def test_a_header_may_be_spelt_another_way(tmp_path):
    path = tmp_path / "found.csv"
    path.write_text("ID ,Title\na,Mine\n")
    assert grow(path, ROWS[:2]) == ["b"]
    assert path.read_text("utf-8-sig") == "ID ,Title\na,Mine\nb,Piece b\n"
