"""Return freed memory to the system."""

import ctypes
import platform


def release_memory() -> None:
    """Have Arrow and glibc give back what they keep for reuse. Neither can reuse what the other has freed."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
