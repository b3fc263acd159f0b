import subprocess
import sys

from tests.support import ROOT

SCRIPT = """
import logging, os, sys, warnings
import torch

def state():
    return {
        "switch interval": sys.getswitchinterval(),
        "random state": torch.get_rng_state().tolist(),
        "threads": torch.get_num_threads(),
        "denormals": (torch.tensor(1e-40) * 1).item(),
        "gradients": torch.is_grad_enabled(),
        "environment": dict(os.environ),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "warnings": list(warnings.filters),
    }

before = state()
import model
played = model.load("compact", device="cpu", offsets="key_release").transcribe("examples/audio/bach_prelude.mp3")
assert len(played.notes)
print([name for name, value in state().items() if value != before[name]])
print([name for name in ("scipy", "numba", "librosa", "apache_beam", "pandas") if name in sys.modules])
"""


def test_transcribing_changes_no_state_of_the_host_and_imports_no_slow_library():
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.splitlines() == ["[]", "[]"], run.stderr
