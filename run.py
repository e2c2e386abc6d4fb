#!/usr/bin/env python3
"""Set up `.venv` in this checkout if need be, then run a command from it.

python run.py jaxbind demo
python run.py pytest
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

root = Path(__file__).resolve().parent
home, project = root / ".venv", (root / "pyproject.toml").read_bytes()
scripts, stamp = home / ("Scripts" if os.name == "nt" else "bin"), home / "installed.toml"
if len(sys.argv) < 2:
    sys.exit(__doc__)
if tuple(sys.version_info) < (3, 11):
    sys.exit("jaxbind needs Python 3.11 or newer")
if not stamp.exists() or stamp.read_bytes() != project:
    print(f"installing into {home}; this is done once", file=sys.stderr)
    venv.create(home, with_pip=True)
    install = [scripts / "python", "-m", "pip", "install", "--quiet", "-e", f"{root}[test]"]
    if subprocess.call(install):
        sys.exit("the installation failed")
    stamp.write_bytes(project)
os.environ["PATH"] = f"{scripts}{os.pathsep}{os.environ['PATH']}"
sys.exit(subprocess.call([scripts / sys.argv[1], *sys.argv[2:]]))
