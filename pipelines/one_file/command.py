"""The command `piano-corpus transcribe AUDIO OUT.mid`."""

import contextlib
import gc
import logging
import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from formats.audio.media_files import is_media
from formats.errors import RecordingError, UsageError
from formats.manifest.sources import is_cloud, is_local, is_web, stem_of
from formats.performance import MIDI_SUFFIXES
from formats.redaction import redacted
from pipelines.cli import command_line
from pipelines.cli.beam_flags import checked_beam_flags
from pipelines.cli.settings import TranscribeSettings
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder

if TYPE_CHECKING:
    from model.inference.interface import Transcriber

logger = logging.getLogger(__name__)

_COMMAND_OPTIONS = ("config", "verbose", "manifest", "output")
_MANIFEST_OPTIONS = ("encoding", "source_column", "start_column", "end_column", "duration_column")


def is_requested(argv: Sequence[str] | None) -> bool:
    """Return whether these arguments of `transcribe` ask for one MIDI file rather than a corpus."""
    words = sys.argv[1:] if argv is None else argv
    if {"-h", "--help"} & set(words):
        return False
    try:
        given, paths, _ = _split(words)
    except UsageError:
        return False
    output = given.get("output", "")
    # A corpus whose folder happens to be named x.mid can still be resumed.
    if any(map(_is_midi, paths)) or (_is_midi(output) and not os.path.isdir(os.path.expanduser(output))):
        return True
    return "manifest" not in given and any(is_media(path) or is_web(path) for path in paths[:1])


def main(argv: Sequence[str] | None = None) -> int:
    """Write one recording's MIDI file. Returns 0, 2 for bad arguments, or 3 if the recording cannot be used."""
    return command_line.exit_status(lambda: _run(sys.argv[1:] if argv is None else argv), is_resumable=False)


def _run(argv: Sequence[str]) -> int:
    from formats.midi import midi_bytes
    from pipelines.corpus.read_manifest import manifest_at
    from pipelines.one_file import transcription

    given, paths, beam_words = _split(argv)
    source, output = _source_and_output(given, paths)
    allowed = (*transcription.MODEL_OPTIONS, *transcription.RECORDING_OPTIONS, *_COMMAND_OPTIONS, *_MANIFEST_OPTIONS)
    settings = transcription.file_settings(given, allowed, "--")
    command_line.configure_logging(settings.verbose)
    cloud_flags = _cloud_flags(settings, beam_words, [source, output, settings.model])
    try:
        if "manifest" in given and not is_media(source):
            manifest = manifest_at(source, cloud_flags, settings.encoding, settings.source_column, settings.time_choice)
            task = transcription.task_for_manifest(manifest)
        else:
            task = transcription.task_for_source(source)
        folder, name = Folder.holding(output, cloud_flags)
        _check_paths(task.location, folder.path(name))
        with _loaded_model(settings, cloud_flags) as transcriber:
            performance, damage = transcription.transcribe_task(
                task, transcriber, settings, cloud_flags, shows_progress=True
            )
    except RecordingError as error:
        print(f"Error: {error} ({error.reason}). Nothing was written.", file=sys.stderr)
        return command_line.FINISHED_WITH_FAILURES
    if damage:
        logger.warning("Warning: %s.", damage)
    verb = "Replaced" if folder.read_if_there(name) is not None else "Wrote"
    folder.write(name, midi_bytes(performance))
    print(f"{verb} {output}: {len(performance.notes):,} notes, {len(performance.pedals):,} pedal presses")
    return command_line.FINISHED


@contextlib.contextmanager
def _loaded_model(settings: TranscribeSettings, cloud_flags: CloudFlags) -> Iterator["Transcriber"]:
    """Load the model with the garbage collector off, since scanning torch's new objects slows its import."""
    from pipelines.one_file.transcription import load_transcriber

    gc.disable()
    try:
        transcriber = load_transcriber(settings, cloud_flags)
        gc.freeze()
    finally:
        gc.enable()
    from model.core.runtime import reuse_freed_memory

    reuse_freed_memory()
    try:
        yield transcriber
    finally:
        gc.unfreeze()


def _split(argv: Sequence[str]) -> tuple[dict[str, Any], list[str], list[str]]:
    """Return the command's own flags, the positional arguments, and the other flags with their values."""
    given, rest = command_line.settings_parser(TranscribeSettings, "transcribe").split(argv)
    paths, others = [], []
    for previous, word in zip(["", *rest], rest, strict=False):
        is_value = previous.startswith("-") and "=" not in previous and not (_is_midi(word) or is_media(word))
        if word.startswith("-") or is_value:
            others.append(word)
        else:
            paths.append(word)
    return given, paths, others


def _is_midi(path: str) -> bool:
    return path.lower().endswith(MIDI_SUFFIXES)


def _source_and_output(given: dict[str, Any], paths: list[str]) -> tuple[str, str]:
    words = [word for word in (given.get("manifest"), *paths, given.get("output")) if word]
    if len(words) == 2 and _is_midi(words[1]):
        return words[0], words[1]
    recordings = [word for word in words if not _is_midi(word)]
    source = redacted(recordings[0]) if recordings else "take.mp3"
    output = "take.mid" if is_web(source) else f"{stem_of(source)}.mid"
    raise UsageError(
        "Give one recording and then one file that ends in .mid, as in: "
        f"piano-corpus transcribe {shlex.join([source, output])}\n"
        "To build a corpus in a folder, give a table or a folder of recordings to --manifest."
    )


def _cloud_flags(settings: TranscribeSettings, words: list[str], locations: Sequence[str]) -> CloudFlags:
    """Of Beam's flags, only those that configure access to a bucket have a use here."""
    config = settings.beam if any(map(is_cloud, locations)) else {}
    if not words and not config:
        return ()
    from pipelines.runners.local import LocalRunner

    spellings = command_line.settings_parser(TranscribeSettings, "transcribe").spellings
    cloud_flags = LocalRunner(settings, checked_beam_flags(config, words, spellings)).cloud_flags
    used = {flag.partition("=")[0] for flag in cloud_flags}
    for name in (word.partition("=")[0] for word in words if word.startswith("--")):
        if name not in used:
            raise UsageError(f"{name} applies to a corpus, not to a single recording.")
    return cloud_flags


def _check_paths(source: str, output: str) -> None:
    """Fail before the model is loaded, and never let the output replace the input."""
    if is_local(source) and not os.path.exists(source):
        raise UsageError(f"No such file: {source}")
    if is_local(source) and os.path.isdir(source):
        raise UsageError(f"{source} is a folder. To build a corpus from it, give it to --manifest.")
    if source == output or (is_local(source) and os.path.exists(output) and os.path.samefile(source, output)):
        raise UsageError(f"{output} is the recording itself. Choose another name for the MIDI file.")
    if is_cloud(output):
        return
    if os.path.isdir(output):
        raise UsageError(f"{output} is a folder. Choose another name for the MIDI file.")
    parent = next(parent for parent in Path(output).parents if os.path.exists(parent))
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise UsageError(f"Cannot write {output}: {parent} is not a writable folder.")
