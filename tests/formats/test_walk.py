import logging

from formats.audio.media_files import media_files
from formats.walk import walk_files


def make(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def test_links_to_folders_are_followed_once(tmp_path, caplog):
    make(tmp_path, "music/real/a.wav", "disk/album/b.wav", "disk/album/more/c.wav", "beside.wav")
    links = {
        "music/alias": "music/real",
        "music/linked": "disk/album",
        "music/linked again": "disk/album/more",
        "music/real/loop": "music",
        "music/up": ".",
        "disk/album/back": "music/real",
        "music/itself": "music/itself",
        "music/broken.wav": "absent",
    }
    for link, target in links.items():
        (tmp_path / link).symlink_to(tmp_path / target)
    with caplog.at_level(logging.WARNING):
        found = media_files(str(tmp_path / "music"))
    assert found == ["broken.wav", "linked/b.wav", "linked/more/c.wav", "real/a.wav"]
    assert len(caplog.messages) == 7
    assert any("broken.wav" in line and "absent" in line for line in caplog.messages)
    assert any("up/" in line and "parent folder" in line for line in caplog.messages)


def test_a_subfolder_hidden_files_and_an_absent_folder(tmp_path):
    make(tmp_path, "a/.hidden", "a/.cache/b", "a/c", "d")
    assert sorted(dict(walk_files(str(tmp_path), "a"))) == ["a/.cache/b", "a/.hidden", "a/c"]
    assert sorted(dict(walk_files(str(tmp_path), include_hidden=False))) == ["a/c", "d"]
    assert list(walk_files(str(tmp_path), "absent")) == []
