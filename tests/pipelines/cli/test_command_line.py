import os

import pytest

from tests.support import EXAMPLES, start_program


@pytest.mark.parametrize("words", [["--help"], ["transcribe", "--manifest", EXAMPLES / "pieces.csv", "--plan"]])
def test_a_closed_pipe_exits_141_without_a_traceback(tmp_path, words):
    reader, writer = os.pipe()
    os.close(reader)
    with (tmp_path / "errors").open("w") as errors:
        status = start_program("pipelines", *words, stdout=writer, stderr=errors).wait()
    os.close(writer)
    assert status == 141
    assert "BrokenPipe" not in (tmp_path / "errors").read_text()
