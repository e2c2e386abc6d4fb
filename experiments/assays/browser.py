"""Open a report in headless Chromium, with no network. It needs the extra `test`."""

import contextlib
import shutil
from collections.abc import Iterator

from playwright.sync_api import Page, sync_playwright

OFFLINE = "--disable-gpu --disable-quic --disable-background-networking --disable-component-update"


@contextlib.contextmanager
def blank_page(width: int = 1200, height: int = 900) -> Iterator[Page]:
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=OFFLINE.split()
        )
        yield browser.new_page(offline=True, viewport={"width": width, "height": height})
