"""Give a Dask worker's model its share of the machine's cores."""

import contextlib
import os
import sys

import psutil


def claim_cores() -> None:
    """Raise torch's thread count on a Dask worker, whose nanny sets OMP_NUM_THREADS=1 unless the user has set it."""
    if "distributed" not in sys.modules or os.environ.get("OMP_NUM_THREADS") != "1":
        return
    import torch
    from dask.system import CPU_COUNT
    from distributed import get_client, get_worker

    with contextlib.suppress(ValueError, psutil.Error):
        worker, nanny = get_worker(), psutil.Process().parent()
        # This is the environment that the nanny was started in, before its own changes.
        if worker.nanny and nanny and "OMP_NUM_THREADS" not in nanny.environ():
            workers = get_client().scheduler_info(n_workers=-1)["workers"]
            beside = sum(other["host"] == workers[worker.address]["host"] for other in workers.values())
            torch.set_num_threads(max(1, min(CPU_COUNT, psutil.cpu_count(logical=False) or CPU_COUNT) // beside))
