"""Runs each argument as a command, all at once, and prints their output in order. It fails if any of them does."""

import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor


def run(command: str) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(shlex.split(command), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False)


if __name__ == "__main__":
    commands, failed = sys.argv[1:], []
    with ThreadPoolExecutor(len(commands)) as pool:
        for command, done in zip(commands, pool.map(run, commands), strict=True):
            sys.stdout.buffer.write(f"$ {command}\n".encode() + done.stdout)
            sys.stdout.buffer.flush()
            if done.returncode:
                failed.append(command)
    sys.exit(f"Failed: {'; '.join(failed)}" if failed else 0)
