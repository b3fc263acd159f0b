"""Each stage's CPU time for one recording, as `check --speed` measures it."""

from pathlib import Path

import model
from model.core.runtime import reuse_freed_memory
from pipelines.runners.speed_check import time_stages


def stage_costs(path: Path, name: str) -> dict[str, float]:
    """Return each stage's CPU seconds per audio second, for the file at `path` and the model `name`."""
    reuse_freed_memory()
    times = time_stages(model.load(name, device="cpu"), path)
    return times.host_cpu_s | {"network": times.network_s * times.cores}
