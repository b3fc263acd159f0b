import os
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT


def test_the_device_path_on_a_stand_in_device():
    """The device cannot be removed from a process, so its tests get one of their own."""
    tests = Path(__file__).with_name("on_standin_device.py")
    plugins = ("--noconftest", "--disable-plugin-autoload", "-p", "no:cacheprovider")
    command = [sys.executable, "-m", "pytest", "-q", *plugins, tests]
    # Its tensors are small, so torch's threads would mostly spin.
    environment = os.environ | {"OMP_WAIT_POLICY": "PASSIVE"}
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
