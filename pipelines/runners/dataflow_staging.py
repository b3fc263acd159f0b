"""Where a Dataflow job's graph and task lists are staged. They can hold secrets, so they stay out of the output."""

import logging
from collections.abc import Iterable

from formats.errors import UsageError
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder, StorageError

logger = logging.getLogger(__name__)

GRAPH_FILE = "pipeline.pb"
"""Beam's name for the staged graph."""
# Earlier versions staged in this folder of the output.
_OLD_FOLDER = "staging"


def default_staging(output: str) -> str:
    """Return the staging folder for an output: one at the top of its bucket."""
    return "/".join([*output.split("/")[:3], "dataflow-staging"])


def old_staging(output: str) -> str:
    """Return the folder in which earlier versions staged by default."""
    return f"{output.rstrip('/').removesuffix('.csv')}/{_OLD_FOLDER}"


def is_inside(location: str, folder: str) -> bool:
    """Return whether `location` is `folder`, or below it."""
    return f"{location.rstrip('/')}/".startswith(f"{folder.rstrip('/')}/")


def delete_staged(locations: Iterable[str], flags: CloudFlags) -> None:
    """Delete files that no job needs any more. A failure is only a warning."""
    try:
        for location in locations:
            folder, name = Folder.holding(location, flags)
            folder.delete(name)
    except StorageError as error:
        logger.warning("%s The job's staged files may hold secrets, so delete them yourself.", error)


def clear_old_graphs(staging: Folder, ended_job_name: str) -> None:
    """Delete the graphs that earlier versions left in `staging` for a job name, and warn of those of other jobs."""
    try:
        graphs = [name for name, _ in staging.files() if name.endswith(f"/{GRAPH_FILE}")]
    except UsageError:
        return
    own = [name for name in graphs if name.startswith(f"{ended_job_name}.")]
    delete_staged(map(staging.path, own), staging.flags)
    if len(own) < len(graphs):
        logger.warning(
            "%s holds the graphs of other Dataflow jobs, with any proxy password or S3 key that they were given. "
            "Delete it once they have ended, and before you share the output.",
            staging.root,
        )


def full_location(name: str, staging: str) -> str:
    """Return where a job's noted file is. Earlier versions noted only its name in `staging`."""
    return f"{staging.rstrip('/')}/{name}" if name.startswith("tasks-") else name
