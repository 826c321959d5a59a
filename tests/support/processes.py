"""Running Python in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import lsq_xp


def run_python(*arguments, cwd):
    """Run with warnings as errors, on the lsq_xp under test, and return what was printed."""
    package_folder = str(Path(lsq_xp.__file__).parents[1])
    path = os.pathsep.join(filter(None, [package_folder, os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "-W", "error", *arguments],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": path, "MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_program(name, *arguments):
    """Run a module of this package, and return the JSON that it printed."""
    root = Path(__file__).parents[2]
    return json.loads(run_python("-m", f"{__package__}.{name}", *arguments, cwd=root))
