"""The shape of the project: its imports, its packaging and its docs."""

import ast
import os
import re
import shutil
import subprocess
import sys

import pytest

from formats.metadata import SCHEMA
from tests.support import (
    EXAMPLES,
    ROOT,
    contents,
    transcribe_arguments,
)
from transforms.flags import _RULES

FORBIDDEN = {
    "formats": {"model", "transforms", "pipelines", "apache_beam", "torch"},
    "model": {"transforms", "pipelines", "apache_beam"},
    "transforms": {"pipelines"},
    "pipelines": set(),
}


@pytest.mark.parametrize("package", FORBIDDEN)
def test_imports_go_one_way(package):
    for path in (ROOT / package).rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, path
                names.add(node.module)
        assert not {name.split(".")[0] for name in names} & {
            *FORBIDDEN[package],
            "tests",
            "benchmarks",
            "piano_transcription_inference",
        }, path


def test_the_wheel_works_outside_the_checkout(tmp_path, example_corpus):
    source = tmp_path / "source"
    for package in FORBIDDEN:
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    install = ["install", "--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path / "installed", source]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    command = [
        tmp_path / "installed/bin/piano-corpus",
        "transcribe",
        *transcribe_arguments(EXAMPLES / "pieces.csv", "out"),
    ]
    subprocess.run(
        command,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "installed")},
        check=True,
        capture_output=True,
    )
    assert contents(tmp_path / "out") == contents(example_corpus)


def test_every_column_and_flag_is_documented():
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs/corpus.md").read_text()))
    assert {*SCHEMA.names, *(name for rule in _RULES for name in rule)} - documented == set()


def test_links_between_the_docs_resolve():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
