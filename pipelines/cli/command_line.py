"""Flags made from settings classes, and the exit statuses that all commands share."""

import argparse
import io
import logging
import os
import re
import shlex
import signal
import sys
import tempfile
import typing
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import pydantic
from tqdm import tqdm

from formats.atomic import remove_leftovers
from formats.config_file import overlay, read_yaml, validated
from formats.errors import UsageError, suggestion
from formats.redaction import redacted
from model.core.spec import DecodingSettings
from pipelines.cli.beam_flags import checked_beam_flags
from pipelines.cli.own_packages import PACKAGES
from pipelines.cli.settings import RunSettings
from transforms.work import activity
from transforms.work.options import FetchOptions

FINISHED, COULD_NOT_START, FINISHED_WITH_FAILURES, INTERRUPTED = 0, 2, 3, 130
CLOSED_PIPE = 141
"""What a shell reports for a program that SIGPIPE ended."""

_SETTINGS = TypeVar("_SETTINGS", bound=RunSettings)
_SECTIONS = ("decoding", "beam", "flags")
_OUR_PACKAGES = (*PACKAGES, "__main__")


class Parser(argparse.ArgumentParser):
    """Takes dashes for underscores, and suggests a spelling for an unknown flag."""

    def __init__(self, command: str, description: str | None, epilog: str | None = None) -> None:
        super().__init__(f"piano-corpus {command}", description=description, epilog=epilog, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")

    @property
    def spellings(self) -> list[str]:
        return list(self._option_string_actions)

    def split(self, argv: Sequence[str] | None) -> tuple[dict[str, Any], list[str]]:
        """The values of this parser's flags, and the words that are left."""
        words = sys.argv[1:] if argv is None else argv
        spelled = [re.sub(r"(?<=^--)[\w-]+", lambda name: name[0].replace("-", "_"), word) for word in words]
        known, rest = self.parse_known_args(spelled)
        return vars(known), rest

    def parse(self, argv: Sequence[str] | None) -> argparse.Namespace:
        known, rest = self.split(argv)
        if rest:
            word = rest[0].partition("=")[0]
            raise UsageError(f"Unknown argument {word}.{suggestion(word, self.spellings)}")
        return argparse.Namespace(**known)

    def add_settings(
        self, title: str, model: type[pydantic.BaseModel], names: Sequence[str], defaults: bool = True
    ) -> None:
        group = self.add_argument_group(title)
        for name in names:
            field = model.model_fields[name]
            shows_default = defaults and not field.is_required() and field.default not in (None, False)
            options: dict[str, Any] = {
                "help": (field.description or "") + (f" Default: {field.default}." * shows_default)
            }
            if field.annotation in (bool, bool | None):
                options |= {"nargs": "?", "const": True, "metavar": "BOOL"}
            elif choices := _choices(field.annotation):
                options["metavar"] = "|".join(choices)
            else:
                options["metavar"] = name.rpartition("_")[2].upper()
            group.add_argument(f"--{name}", default=argparse.SUPPRESS, **options)


def _choices(annotation: Any) -> list[str]:
    parts = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return list(parts)
    return [choice for part in parts for choice in _choices(part)]


def parse_settings(
    model: type[_SETTINGS], command: str, description: str | None, argv: Sequence[str] | None
) -> tuple[_SETTINGS, list[str]]:
    """The settings, and the flags that are Beam's. A flag beats the config."""
    parser = Parser(command, description, "Beam's own flags, such as --runner, --project and --region, work too.")
    shared = [name for name in RunSettings.model_fields if name not in _SECTIONS]
    fetching = list(FetchOptions.model_fields)
    required = [name for name, field in model.model_fields.items() if field.is_required()]
    parser.usage = f"%(prog)s {' '.join(f'--{name} {name.upper()}' for name in required)} [flags]"
    parser.add_argument("--config", metavar="YAML", help="A file with any of these settings. A flag beats it.")
    parser.add_settings(command, model, [name for name in model.model_fields if name not in (*shared, *_SECTIONS)])
    parser.add_settings("model and output", model, [name for name in shared if name not in (*fetching, *model.UNUSED)])
    parser.add_settings("downloads and limits", model, fetching)
    if "model" not in model.UNUSED:
        thresholds = list(DecodingSettings.model_fields)
        parser.add_settings("decoding (each model has its own defaults)", DecodingSettings, thresholds, False)

    given, rest = parser.split(argv)
    path = given.pop("config")
    decoding = {name: given.pop(name) for name in DecodingSettings.model_fields if name in given}
    values = overlay(read_yaml(path) if path else {}, given | ({"decoding": decoding} if decoding else {}))
    missing = [name for name in required if name not in values]
    if missing and rest and not rest[0].startswith("-"):
        raise UsageError(f"Each value follows its flag. Did you mean --{missing[0]} {shlex.quote(rest[0])}?")
    beam_flags = checked_beam_flags(values.get("beam") or {}, rest, parser.spellings)
    if missing:
        wanted = (model.model_fields[missing[0]].description or "").rstrip(".")
        parser.error(f"--{missing[0]} is required: {wanted[:1].lower()}{wanted[1:]}")
    settings = validated(model, values)
    checked = validated(DecodingSettings, settings.decoding).model_dump(exclude_unset=True)
    configure_logging(settings.verbose)
    return settings.model_copy(update={"decoding": checked}), beam_flags


class _Console(logging.Handler):
    """Writes above the progress bar, and hides other libraries' chatter."""

    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self._verbose = verbose

    def emit(self, record: logging.LogRecord) -> None:
        if self._verbose or record.name.startswith(_OUR_PACKAGES):
            tqdm.write(redacted(self.format(record)), sys.stderr)


def configure_logging(verbose: bool = False) -> None:
    root = logging.getLogger()
    root.handlers = [handler for handler in root.handlers if not isinstance(handler, _Console)] + [_Console(verbose)]
    root.setLevel(logging.INFO)
    logging.captureWarnings(True)
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")


def exit_status(command: Callable[[], int]) -> int:
    """Run a command, turning expected failures into a message and a status."""
    activity.stopping.clear()
    configure_logging()
    try:
        return command()
    except UsageError as error:
        print(f"Error: {error}", file=sys.stderr)
        return COULD_NOT_START
    except KeyboardInterrupt:
        activity.stopping.set()
        print("\nInterrupted. Finished work is kept: run the same command again to go on.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        activity.stopping.set()
        return CLOSED_PIPE


def run_as_program(main: Callable[[], int]) -> NoReturn:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        try:
            status = main()
        finally:
            # Buffered output meets a closed pipe only here. That includes --help, which raises SystemExit.
            sys.stdout.flush()
            sys.stderr.flush()
    except BrokenPipeError:
        status = CLOSED_PIPE
    if status in (INTERRUPTED, COULD_NOT_START, CLOSED_PIPE):
        # Python would wait for the batches and downloads still under way, which can take minutes.
        remove_leftovers(tempfile.gettempdir(), own_too=True)
        os._exit(status)
    sys.exit(status)
