"""Print one interpreter for each supported Python on this machine, the oldest first."""

import os
import subprocess
from pathlib import Path

OLDEST = 11
pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *sorted(pyenv.glob("versions/*/bin"))]

found = {}
for python in (path for folder in folders for path in folder.glob("python3.[0-9][0-9]")):
    minor = int(python.suffix[1:])
    # pyenv leaves shims on the path that fail for versions which are not selected.
    works = subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode == 0
    if minor >= OLDEST and works:
        found.setdefault(minor, python)
for minor in sorted(found):
    print(found[minor])
