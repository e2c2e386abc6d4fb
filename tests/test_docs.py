import re
from pathlib import Path

import pytest
import tifffile

from jaxbind import io, plots, synthetic
from jaxbind.tasks.cells.train import finetune

ROOT = Path(__file__).parents[1]
TEXTS = {
    page.name: page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


def found(pattern):
    return {name: hits for name, text in TEXTS.items() if (hits := re.findall(pattern, text))}


PAGES = found(r"(?s)```python\n(.*?)```")
COMMANDS = found(r"(?m)^(?:python run\.py )?jaxbind ([a-z]+(?: +--.*| \w+ .*--.*| +#.*))$")


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(finetune, "STEPS", 2)


@pytest.mark.parametrize("page", PAGES)
def test_python_samples_run(page, workspace):
    names = {}
    for sample in PAGES[page]:
        exec(sample, names)
    assert names.keys() & {"labels", "coefficients"}


@pytest.mark.parametrize("page", COMMANDS)
def test_commands_run(page, run):
    plots.write_picture("photos/a.png", (255 * synthetic.arm(0, 1, 96)[0]).astype("uint8"))
    plots.write_picture("drawings/a.png", (255 * synthetic.outlines(1).max(0)).astype("uint8"))
    stack, mask = synthetic.volume(0, (10, 40, 40), z_step=2.2)
    for folder, pixels in zip(("stacks", "drawn"), (stack, mask), strict=True):
        Path(folder).mkdir()
        tifffile.imwrite(f"{folder}/a.tif", pixels)
    for number, pixels in enumerate(synthetic.translocation(0, 2, (100, 100))[0], 1):
        io.write_labels(f"wells/Channel {number}-01-A-01-00.tif", pixels)
    for command in COMMANDS[page]:
        assert run(command.partition("#")[0])[0] == 0


def test_links_lead_somewhere():
    for name, links in found(r"\]\((?!http)([^)#]+)").items():
        for link in links:
            assert (ROOT / ("docs" if name != "README.md" else "") / link).exists(), (name, link)
