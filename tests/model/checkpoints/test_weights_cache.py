from concurrent.futures import ThreadPoolExecutor

import pytest

import model
from formats.digests import sha256
from formats.errors import UsageError
from model.checkpoints import weights_cache
from model.checkpoints.catalogue import locate
from model.core.assets import ASSETS
from tests.web import Reply

WEIGHTS = bytes(range(256)) * 4000


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv(weights_cache.CACHE_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(weights_cache, "PAPER_SHA256", sha256(WEIGHTS))
    monkeypatch.setattr(weights_cache, "_FIRST_WAIT_S", 0)
    return tmp_path / "cache"


def test_racing_workers_download_once(site, monkeypatch, capsys):
    monkeypatch.setenv(weights_cache.MIRROR_VARIABLE, site.serve("/paper.pth", Reply(WEIGHTS)))
    with ThreadPoolExecutor(4) as pool:
        paths = set(pool.map(lambda _: locate("paper").path, range(4)))
    assert [path.read_bytes() for path in paths] == [WEIGHTS]
    assert site.hits("/paper.pth") == 1
    assert "Downloading weights: 100%" in capsys.readouterr().err


def test_a_damaged_cached_copy_is_replaced(site, monkeypatch):
    monkeypatch.setenv(weights_cache.MIRROR_VARIABLE, site.serve("/paper.pth", Reply(WEIGHTS)))
    locate("paper").path.write_bytes(b"damaged")
    assert locate("paper").path.read_bytes() == WEIGHTS


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (Reply(WEIGHTS[::-1]), "has SHA-256"),
        (Reply(WEIGHTS, stop_after=1000), "stopped after 1000"),
        (Reply(status=404), "404"),
    ],
)
def test_a_bad_download_leaves_nothing(site, monkeypatch, cache, reply, message):
    monkeypatch.setenv(weights_cache.MIRROR_VARIABLE, site.serve("/paper.pth", reply))
    with pytest.raises(UsageError, match=f"{message}.*--model compact"):
        locate("paper")
    assert [path for path in cache.iterdir() if path.suffix != ".lock"] == []


def test_the_authors_own_copy_is_found(tmp_path, monkeypatch):
    (tmp_path / "theirs.pth").write_bytes(WEIGHTS)
    monkeypatch.setattr(weights_cache, "_AUTHORS_COPY", str(tmp_path / "theirs.pth"))
    assert locate("auto").path == tmp_path / "theirs.pth"


def test_auto_falls_back_and_says_so(caplog):
    assert locate("auto").name == "compact"
    assert "the compact model is used instead" in caplog.text


def test_weights_load_from_a_url_with_credentials(site):
    url = site.serve("/mine", Reply((ASSETS / "compact.safetensors").read_bytes())).replace("://", "://me:hunter2@")
    assert model.load(url).gives_pedal
    assert site.requests[0][1]["Authorization"] == "Basic bWU6aHVudGVyMg=="
    assert "hunter2" not in locate(url).name


def test_a_broken_download_goes_on_where_it_stopped(site, monkeypatch):
    rest = Reply(WEIGHTS[1000:], 206, headers={"Content-Range": f"bytes 1000-{len(WEIGHTS) - 1}/{len(WEIGHTS)}"})
    replies = Reply(status=503), Reply(WEIGHTS, stop_after=1000, headers={"ETag": '"a"'}), rest
    monkeypatch.setenv(weights_cache.MIRROR_VARIABLE, site.serve("/paper.pth", *replies))
    assert locate("paper").path.read_bytes() == WEIGHTS
    headers = site.requests[2][1]
    assert (headers["Range"], headers["If-Range"], headers["User-Agent"].split()[0]) == (
        "bytes=1000-",
        '"a"',
        "piano-corpus",
    )
