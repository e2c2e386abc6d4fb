import os
import tempfile

import jax
import pytest
import tifffile
from hypothesis import settings
from jaxtyping import install_import_hook

jax.config.update("jax_numpy_rank_promotion", "raise")
# Shared with the commands that tests start, and never the user's own cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", tempfile.mkdtemp(prefix="jaxbind-tests-"))
os.environ["MPLBACKEND"] = "agg"
# The tests are small, so compiling is most of their time; unoptimised it takes a third.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
install_import_hook(
    ["jaxbind.features", "jaxbind.interactions.bases", "jaxbind.dynamics.solvers"],
    "beartype.beartype",
)

# These files compile little, and run in about a minute together.
QUICK = {
    f"test_{name}.py"
    for name in (
        *("clm", "convolution", "groups", "metrics", "partition", "resampling", "synthetic"),
        *("drawn", "folders", "images", "layout", "masks", "parsers", "regions", "tiffs"),
    )
}


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name in QUICK:
            item.add_marker(pytest.mark.quick)


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """The current folder holds images/a.tif, images/b.tif and their masks."""
    from jaxbind.synthetic import tissue

    monkeypatch.chdir(tmp_path)
    for folder in ("images", "masks"):
        (tmp_path / folder).mkdir()
    for seed, name in enumerate("ab"):
        image, mask = tissue(seed, (100, 100))
        tifffile.imwrite(f"images/{name}.tif", image)
        tifffile.imwrite(f"masks/{name}_masks.tif", mask)


@pytest.fixture
def run(capsys, workspace):
    from jaxbind.cli import main

    def run(command):
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        return stop.value.code, *capsys.readouterr()

    return run
