"""Loads a page in headless Chromium, and tells what it asked for and what went wrong."""

import base64
import json
import os
import select
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress

import psutil

from tests.support import unavailable

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-pipe",
]
STATE = """JSON.stringify({
    text: document.body.innerText,
    scripts: document.scripts.length,
    image_widths: [...document.images].map(image => image.naturalWidth),
    overflow: document.documentElement.scrollWidth - window.innerWidth,
})"""


class Browser:
    """Speaks the DevTools protocol over Chromium's pipes, so no port is opened."""

    def __init__(self, process):
        self._process, self._buffer, self._count, self._events = process, b"", 0, []
        self._target = None

    def open(self, url, size=None):
        """Load a page, which the other methods then refer to. size: the window's width and height."""
        if self._target:
            self._call("Target.closeTarget", targetId=self._target)
        self._target = target = self._call("Target.createTarget", url="about:blank")["targetId"]
        self._session = self._call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
        for domain in ("Page", "Network", "Log", "Runtime"):
            self._call(f"{domain}.enable", self._session)
        if size:
            metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
            self._call("Emulation.setDeviceMetricsOverride", self._session, **metrics)
        self._events.clear()
        self._call("Page.navigate", self._session, url=url)
        while not self._seen("Page.loadEventFired"):
            self._events.append(self._receive())

    def evaluate(self, expression):
        options = {"expression": expression, "returnByValue": True, "awaitPromise": True}
        return self._call("Runtime.evaluate", self._session, **options)["result"].get("value")

    def screenshot(self):
        return base64.b64decode(self._call("Page.captureScreenshot", self._session)["data"])

    def requests(self):
        urls = [event["request"]["url"] for event in self._seen("Network.requestWillBeSent")]
        return [url for url in urls if not url.startswith("data:")]

    def errors(self):
        printed = [
            one for one in self._seen("Runtime.consoleAPICalled") if one["type"] in ("error", "warning")
        ]
        return printed + self._seen("Log.entryAdded", "Runtime.exceptionThrown", "Network.loadingFailed")

    def processor_seconds(self):
        """Return what all of Chromium's processes have used, with those that have ended."""
        main, seconds = psutil.Process(self._process.pid), 0.0
        for process in [main, *main.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                seconds += sum(process.cpu_times()[:4])
        return seconds

    def visit(self, path):
        self.open(path.as_uri())
        page = json.loads(self.evaluate(STATE))
        return page | {
            "requests": [url for url in self.requests() if url != path.as_uri()],
            "errors": self.errors(),
        }

    def _seen(self, *methods):
        return [event["params"] for event in self._events if event.get("method") in methods]

    def _call(self, method, session=None, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params}
        self._process.stdin.write(
            json.dumps(message | ({"sessionId": session} if session else {})).encode() + b"\0"
        )
        while (reply := self._receive()).get("id") != self._count:
            self._events.append(reply)
        return reply["result"]

    def _receive(self):
        while b"\0" not in self._buffer:
            assert select.select([self._process.stdout], [], [], 120)[0], "Chromium does not answer"
            chunk = self._process.stdout.read(1 << 20)
            assert chunk, "Chromium has ended"
            self._buffer += chunk
        message, self._buffer = self._buffer.split(b"\0", 1)
        return json.loads(message)


@contextmanager
def chromium(profile):
    program = shutil.which("chromium") or shutil.which("google-chrome") or shutil.which("chromium-browser")
    if not program:
        unavailable("Chromium is not installed; run scripts/system-packages")
    flags = [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program, *flags]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield Browser(process)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
