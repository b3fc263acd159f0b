import socket

import pytest


@pytest.fixture
def loopback_only(monkeypatch):
    look_up, outside = socket.getaddrinfo, []

    def guarded(host, *rest, **options):
        if host not in ("127.0.0.1", "localhost"):
            outside.append(host)
            raise OSError(f"a test tried to reach {host}")
        return look_up(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    yield
    assert outside == []
