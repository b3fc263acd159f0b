"""Settle a run's split rule and flag thresholds: the corpus's own, unless a flag changes them."""

import pyarrow as pa
import pyarrow.compute as pc

from formats.config_file import validated
from formats.corpus.metadata import METADATA, composers
from formats.corpus.rules import RULES, CorpusRules
from formats.errors import UsageError, suggestion
from formats.table.reading import Table, column_key
from pipelines.cli.settings import TranscribeSettings
from pipelines.history.migration import read_optional_table
from pipelines.tables.splits import drawn_split
from transforms.storage.folder import Folder
from transforms.work.options import FlagThresholds

_NEW_CORPUS_SPLIT = ("work",)
_BUILT_IN_KEYS = ("work", "composer", "id")
_COMPOSER_COLUMNS = ("composer", "canonical_composer", "firstname", "surname")


def earlier_rules(folder: Folder) -> tuple[CorpusRules | None, bool]:
    """Return a corpus's rules, or None if it has no tables yet, and whether they are stored.

    Version 0.1 stored none, so its split rule is inferred from its splits.
    """
    if data := folder.read_if_there(RULES):
        return CorpusRules.from_bytes(data, folder.path(RULES)), True
    metadata = read_optional_table(folder, METADATA, ["id", "status", "split", *_COMPOSER_COLUMNS])
    if metadata is None:
        return None, False
    return CorpusRules(("composer",) if _was_split_by_composer(metadata) else ("id",)), False


def choose_rules(settings: TranscribeSettings, earlier: CorpusRules | None, columns: list[str]) -> CorpusRules:
    """Return the rules for a run. `columns` are the manifests' own, of which `--split_by` may name any."""
    split_by = earlier.split_by if earlier else _NEW_CORPUS_SPLIT
    if settings.split_by is not None or settings.split_by_composer:
        keys = _checked_keys(settings.split_by, columns) if settings.split_by is not None else set()
        keys |= {"composer"} if settings.split_by_composer else set()
        # Rows that share an id are one row, so `id` adds nothing to another key.
        split_by = tuple(sorted(keys - {"id"})) or ("id",)
    elif "split_by_composer" in settings.model_fields_set and "composer" in split_by:
        split_by = tuple(key for key in split_by if key != "composer") or _NEW_CORPUS_SPLIT
    given = settings.flags.model_dump(exclude_unset=True)
    thresholds = thresholds_of(earlier or CorpusRules()).model_dump() | given
    return CorpusRules(split_by, {name: float(value) for name, value in thresholds.items()})


def thresholds_of(rules: CorpusRules) -> FlagThresholds:
    """Return the stored thresholds, with the default for any that is missing."""
    known = FlagThresholds.model_fields
    return validated(FlagThresholds, {name: value for name, value in rules.thresholds.items() if name in known})


def missing_split_keys(rules: CorpusRules, columns: list[str]) -> list[str]:
    """Return the keys of the split rule for which a manifest with these `columns` has no column."""
    keys = {column_key(name) or name.casefold() for name in columns} | {"work", "id"}
    if keys & set(map(column_key, _COMPOSER_COLUMNS)):
        keys.add("composer")
    return [key for key in rules.split_by if (column_key(key) or key) not in keys]


def _checked_keys(text: str, columns: list[str]) -> set[str]:
    known = {column_key(name) or name: name for name in (*columns, *_BUILT_IN_KEYS)}
    keys = set()
    for word in (word.strip() for word in text.split(",")):
        if not (key := known.get(column_key(word) or word)):
            raise UsageError(
                f"--split_by takes work, composer, id or a column of the manifest, and not {word!r}."
                + suggestion(word, known.values())
            )
        if key == "composer" and not set(map(column_key, _COMPOSER_COLUMNS)) & set(map(column_key, columns)):
            raise UsageError("--split_by composer needs a composer column in the manifest.")
        keys.add(key if key in _BUILT_IN_KEYS else key.casefold())
    return keys


def _was_split_by_composer(metadata: pa.Table) -> bool:
    """Duplicates and the manifest's own splits make exceptions to either rule."""
    done = metadata.filter(pc.equal(metadata["status"], "done")).slice(0, 10_000)
    names = composers(Table(done, range(len(done))))
    rows = [row for row in zip(names, done["id"].to_pylist(), done["split"].to_pylist(), strict=True) if row[0]]
    by_composer = sum(split == drawn_split(f"composer {composer.casefold()}") for composer, _, split in rows)
    by_id = sum(split == drawn_split(f"id {name}") for _, name, split in rows)
    return by_composer > by_id and by_composer >= 0.9 * len(rows)
