import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    path = next(found, None)
    if path is None:
        required = os.environ.get("STREAMING_CI_REQUIRE_BROWSER") == "1"
        (pytest.fail if required else pytest.skip)("no Chromium or Chrome on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])


@pytest.fixture
def page(browser):
    """Its `problems` are console errors, exceptions, dialogs and requests to anywhere else."""
    page = browser.new_page(http_credentials={"username": "", "password": "sesame"})
    page.problems = problems = []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error))
    page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
    outside = re.compile(r"^(?!file:|data:|http://127\.0\.0\.1:)")
    page.route(outside, lambda route: (problems.append(route.request.url), route.abort()))
    yield page
    page.close()
