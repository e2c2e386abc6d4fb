"""`jaxbind view`."""

from pathlib import Path
from typing import Any

from jaxbind.cli import window
from jaxbind.cli.shared import command


def _view(results: Path) -> int:
    window.check("view", "open report.html in a browser")
    from jaxbind.viewer.results import list_results

    listed = list_results(results)
    window.run("Results", lambda browser: browser.open(listed))
    return 0


def add_command(commands: Any) -> None:
    add = command(commands, _view, "look at images, cells and tables in napari", example="results")
    add("results", type=Path, metavar="RESULTS", help="a folder from segment, measure or track")
