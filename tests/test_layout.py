"""Imports run one way, as docs/architecture.md says."""

import re
from pathlib import Path

import jaxbind

ORDER = ["features", "interactions", "dynamics", "learning", "analysis", "tasks", "viewer", "cli"]


def test_no_folder_imports_one_above_it():
    root = Path(jaxbind.__file__).parent
    for place, folder in enumerate(ORDER):
        for path in (root / folder).rglob("*.py"):
            named = re.findall(
                r"(?m)^\s*(?:from|import) jaxbind(?:\.| import )(\w+)", path.read_text()
            )
            assert not set(named) & set(ORDER[place + 1 :]), path
