"""Starts one of our modules as a Python process of its own."""

import os
import subprocess
import sys
from typing import Any


def start_module(name: str, argument: object, **options: Any) -> subprocess.Popen[Any]:
    """It imports what we import, and never the user's main module. Its standard input closes however we end."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    words = [sys.executable, "-P", "-m", name, str(argument)]
    return subprocess.Popen(words, stdin=subprocess.PIPE, env=environment, **options)
