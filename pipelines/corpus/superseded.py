"""Released functions whose work is now done another way. Only `formats.old_names` leads here."""

from dataclasses import replace

from formats.corpus.info import CorpusInfo
from pipelines.corpus.model_choice import ChosenModel, settle_model
from pipelines.runners.base import Runner
from transforms.storage.folder import Folder


def choose_model(
    runner: Runner, folder: Folder, existing: CorpusInfo | None = None, drop_non_piano: bool | None = None
) -> ChosenModel:
    request = runner.settings.model_request(runner.device, runner.is_remote)
    return settle_model(replace(request, drop_non_piano=drop_non_piano), folder, existing)
