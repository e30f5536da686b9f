"""Headless Chromium, driven over a pipe."""

import json
import os
import shutil
import subprocess

import pytest

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --remote-debugging-pipe"""


def open_page(path, expression, profile):
    """The value of some JavaScript once the page has loaded, and all the page's events."""
    found = [shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome")]
    if not any(found):
        pytest.skip("Chromium is not installed")
    command = [next(filter(None, found)), *FLAGS.split(), f"--user-data-dir={profile}"]
    command += ["--no-sandbox"] * (os.geteuid() == 0)
    # Chromium reads descriptor 3 and writes descriptor 4.
    wrapped = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", *command]
    events, pending = [], [b""]
    with subprocess.Popen(wrapped, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as browser:

        def wait_for(key, value):
            while True:
                while len(pending) == 1:
                    chunk = browser.stdout.read1()
                    assert chunk, "Chromium stopped"
                    pending[:] = (pending[0] + chunk).split(b"\0")
                events.append(json.loads(pending.pop(0)))
                assert events[-1].get("method") != "Page.javascriptDialogOpening"
                if events[-1].get(key) == value:
                    return events[-1]

        def call(method, session=None, **params):
            message = {"id": len(events) + 1, "method": method, "params": params}
            message |= {"sessionId": session} if session else {}
            browser.stdin.write(json.dumps(message).encode() + b"\0")
            browser.stdin.flush()
            return wait_for("id", message["id"])["result"]

        try:
            target = call("Target.createTarget", url="about:blank")
            session = call("Target.attachToTarget", flatten=True, **target)["sessionId"]
            for domain in ("Network", "Page", "Log"):
                call(f"{domain}.enable", session)
            call("Page.navigate", session, url=path.as_uri())
            loaded = (
                "new Promise(done => document.readyState == 'complete' ? done() : onload = done)"
            )
            call("Runtime.evaluate", session, expression=loaded, awaitPromise=True)
            result = call("Runtime.evaluate", session, expression=expression, returnByValue=True)
        finally:
            browser.kill()
    return result["result"]["value"], events
