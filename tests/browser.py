"""Running a script in a page, or using the page as a person would, in headless Chromium."""

import base64
import html
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1200,900",
]
WATCH = """<script>
const problems = [];
addEventListener("error", (e) => problems.push(e.message || "load " + e.target.tagName), true);
addEventListener("securitypolicyviolation", (e) => problems.push("asked for " + e.blockedURI));
const $ = (s) => document.querySelector(s), $$ = (s) => [...document.querySelectorAll(s)];
window.requestAnimationFrame = (draw) => setTimeout(draw);
</script>"""
PROBE = """<script>addEventListener("load", async () => {
const value = await (async () => { %s })().catch((error) => problems.push(String(error)));
document.body.innerHTML = "<output></output>";
$("output").textContent = JSON.stringify({ value, problems });
});</script>"""


def chromium(folder):
    """The command that starts it with a new profile in `folder`."""
    browser = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None
    )
    if browser is None:
        pytest.skip("needs Chromium on PATH")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    return [browser, *FLAGS, *as_root, f"--user-data-dir={folder}/profile"]


def evaluate(page, script):
    """What `script` returns in a copy of the page that has no other file beside it."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, "page.html")
        text = page.read_text(encoding="utf-8").replace("<title>", WATCH + "<title>", 1)
        copy.write_text(text + PROBE % script, encoding="utf-8")
        command = [*chromium(folder), "--virtual-time-budget=3000", "--dump-dom", copy.as_uri()]
        dom = subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout
    outcome = json.loads(html.unescape(re.search("<output>(.*)</output>", dom, re.S)[1]))
    assert outcome["problems"] == []
    return outcome["value"]


@contextmanager
def open_browser():
    """A `Browser`, which is driven by the DevTools protocol on its descriptors 3 and 4."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        command = [*chromium(folder), "--remote-debugging-pipe", "about:blank"]
        ours, theirs = socket.socketpair()
        ours.settimeout(PATIENCE_SECONDS)
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&0 </dev/null >/dev/null 2>&1', "sh"]
        with ours, subprocess.Popen([*shell, *command], stdin=theirs) as process:
            theirs.close()
            try:
                yield Browser(ours, Path(folder, "downloads"))
            finally:
                process.terminate()


PATIENCE_SECONDS = 120
KEY_CODES = {"Enter": 13, "Escape": 27, "ArrowLeft": 37, "ArrowRight": 39}
CONTROL, SHIFT = 2, 8


class Browser:
    """One tab, with a keyboard and a mouse. An error in the page is an error here."""

    def __init__(self, pipe, downloads):
        self.pipe, self.downloads = pipe, downloads
        self.received, self.events, self.number, self.session = b"", [], 0, {}
        target = self.send("Target.createTarget", url="about:blank")
        saving = {"behavior": "allow", "downloadPath": str(downloads), "eventsEnabled": True}
        self.send("Browser.setDownloadBehavior", **saving)
        self.session = self.send("Target.attachToTarget", **target, flatten=True)
        self.send("Page.enable")
        self.send("Runtime.enable")
        size = {"width": 1440, "height": 860, "deviceScaleFactor": 1, "mobile": False}
        self.send("Emulation.setDeviceMetricsOverride", **size)

    def send(self, method, **params):
        self.number += 1
        message = {"id": self.number, "method": method, "params": params, **self.session}
        self.pipe.sendall(json.dumps(message).encode() + b"\0")
        while (answer := self.receive()).get("id") != self.number:
            self.events.append(answer)
        assert "error" not in answer, answer
        return answer["result"]

    def receive(self):
        while b"\0" not in self.received:
            self.received += (more := self.pipe.recv(1 << 20))
            assert more, "Chromium has ended"
        text, self.received = self.received.split(b"\0", 1)
        message = json.loads(text)
        faults = ("Runtime.exceptionThrown", "Page.javascriptDialogOpening")
        assert message.get("method") not in faults, message
        return message

    def expect(self, method, **params):
        """Wait for an event, and forget those before it."""
        while True:
            event = self.events.pop(0) if self.events else self.receive()
            if event.get("method") == method and params.items() <= event["params"].items():
                return

    def open(self, page=None):
        """Open a file, or without one reload."""
        self.events.clear()
        if page:
            self.send("Page.navigate", url=page.as_uri())
        else:
            self.send("Page.reload")
        self.expect("Page.frameNavigated")
        self.expect("Page.loadEventFired")

    def value(self, expression):
        answer = self.send(
            "Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not self.value(f"Boolean({condition})"):
            assert time.monotonic() < deadline, condition
            time.sleep(0.01)

    def text(self, selector):
        """What a person sees of an element."""
        found = f"document.querySelector({json.dumps(selector)})"
        return self.value(f"{found}.checkVisibility() ? {found}.innerText : ''")

    def press(self, *keys, modifiers=0):
        for key in keys:
            event = {"key": key, "modifiers": modifiers}
            event["windowsVirtualKeyCode"] = KEY_CODES.get(key, 0)
            text = "\r" if key == "Enter" else "" if key in KEY_CODES else key
            self.send("Input.dispatchKeyEvent", type="keyDown", text=text, **event)
            self.send("Input.dispatchKeyEvent", type="keyUp", **event)

    def click(self, selector):
        box = self.value(
            f"document.querySelector({json.dumps(selector)}).getBoundingClientRect().toJSON()"
        )
        at = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        for kind in ("mousePressed", "mouseReleased"):
            self.send("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **at)

    def download(self, selector, folder):
        """Click, and move the file that arrives into `folder`."""
        self.click(selector)
        self.expect("Browser.downloadProgress", state="completed")
        (file,) = self.downloads.iterdir()
        return Path(shutil.move(file, folder / file.name))

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.send("Page.captureScreenshot")["data"]))
