"""Read what the evaluation page draws and plays for a scored piece."""

from collections.abc import Callable, Sequence

from formats.evaluation.note_matches import NoteMatches, matches_path
from formats.manifest.dataset import Piece
from formats.pages.viewer import PageAudio
from pipelines.tables.links import audio_url
from transforms.storage.record_store import RecordStore
from transforms.work.task import Task


def scored_piece_reader(
    store: RecordStore, pieces: Sequence[Piece], tasks: Sequence[Task]
) -> Callable[[int], tuple[NoteMatches | None, PageAudio]]:
    """Return the `read_piece` that `score_report` takes. `pieces` and `tasks` are in the order of the scores."""

    def read(number: int) -> tuple[NoteMatches | None, PageAudio]:
        data = store.folder.read_if_there(matches_path(store.under, tasks[number].id))
        piece = pieces[number]
        return NoteMatches.from_bytes(data), PageAudio(url=audio_url(piece.audio), offset_s=piece.excerpt.start_s)

    return read
