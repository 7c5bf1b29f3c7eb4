"""Running a script in a page, in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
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
    "--virtual-time-budget=3000",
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


def evaluate(page, script):
    """What `script` returns in a copy of the page that has no other file beside it."""
    browser = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None
    )
    if browser is None:
        pytest.skip("needs Chromium on PATH")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, "page.html")
        text = page.read_text(encoding="utf-8").replace("<title>", WATCH + "<title>", 1)
        copy.write_text(text + PROBE % script, encoding="utf-8")
        profile = f"--user-data-dir={folder}/profile"
        command = [browser, *FLAGS, *as_root, profile, "--dump-dom", copy.as_uri()]
        dom = subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout
    outcome = json.loads(html.unescape(re.search("<output>(.*)</output>", dom, re.S)[1]))
    assert outcome["problems"] == []
    return outcome["value"]
