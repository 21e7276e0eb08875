"""A headless Chromium, driven with real pointer events through its debugging pipe."""

import base64
import json
import os
import select
import shutil
import subprocess
import time

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --no-proxy-server
--disable-component-update --disable-sync --remote-debugging-pipe --window-size=1100,1200"""
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
PATIENCE = 60  # seconds


def chromium():
    """The browser's path, or None."""
    return next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)


class Browser:
    """One tab. ``requests`` and ``errors`` collect what its page fetched and what went wrong there."""

    def __init__(self, profile):
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        command = [chromium(), *FLAGS.split(), OFFLINE, *as_root, f"--user-data-dir={profile}"]
        pipes = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        self.process = subprocess.Popen([*pipes, *command], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self.count, self.unread, self.session, self.requests, self.errors = 0, b"", {}, [], []
        tab = self.send("Target.createTarget", url="about:blank")["targetId"]
        self.session = {"sessionId": self.send("Target.attachToTarget", targetId=tab, flatten=True)["sessionId"]}
        for domain in ("Runtime", "Network", "Log"):
            self.send(f"{domain}.enable")

    def _receive(self):
        while b"\0" not in self.unread:
            ready = select.select([self.process.stdout], [], [], PATIENCE)[0]
            more = self.process.stdout.read(1 << 20) if ready else b""
            assert more, "Chromium does not answer"
            self.unread += more
        message, _, self.unread = self.unread.partition(b"\0")
        return json.loads(message)

    def send(self, method, **params):
        self.count += 1
        message = {"id": self.count, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self._receive()).get("id") != self.count:
            kind, event = answer.get("method"), answer.get("params", {})
            if kind == "Network.requestWillBeSent" and not event["request"]["url"].startswith(("data:", "file:")):
                self.requests.append(event["request"]["url"])
            if kind == "Runtime.exceptionThrown" or event.get("entry", {}).get("level", event.get("type")) == "error":
                self.errors.append(event)
        assert "error" not in answer, answer
        return answer["result"]

    def open(self, path):
        """Leave the last page, with whatever it still asks for, and wait for this one's text, but not its images."""
        self.send("Page.navigate", url="about:blank")
        self.run("0")
        self.requests, self.errors = [], []
        self.send("Page.navigate", url=path.as_uri())
        self.until(f"location.href === {json.dumps(path.as_uri())} && document.readyState !== 'loading'")

    def run(self, script):
        result = self.send("Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def until(self, script):
        """The script's value, once it is true."""
        deadline = time.monotonic() + PATIENCE
        while not (value := self.run(script)):
            assert time.monotonic() < deadline and not self.errors, (script, self.errors)
            time.sleep(0.03)
        return value

    def mouse(self, kind, x, y, **more):
        self.send("Input.dispatchMouseEvent", type=f"mouse{kind}", x=x, y=y, **more)

    def click(self, x, y):
        self.mouse("Moved", x, y)
        for kind in ("Pressed", "Released"):
            self.mouse(kind, x, y, button="left", clickCount=1)

    def resize(self, width, height, phone=False):
        """Give the page a window of this size; a ``phone`` has a touch screen in place of a mouse."""
        self.send("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=phone)
        self.send("Emulation.setTouchEmulationEnabled", enabled=phone)

    def touch(self, *path):
        """Put a finger down at the first of these points (x, y), move it through the others, and lift it."""
        for i, (x, y) in enumerate(path):
            kind = "touchMove" if i else "touchStart"
            self.send("Input.dispatchTouchEvent", type=kind, touchPoints=[{"x": x, "y": y}])
        self.send("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def pinch(self, x, y):
        """Spread two fingers from beside this point."""
        for i in range(6):
            fingers = [{"x": x + side * (20 + 15 * i), "y": y, "id": side + 1} for side in (-1, 1)]
            self.send("Input.dispatchTouchEvent", type="touchMove" if i else "touchStart", touchPoints=fingers)
        self.send("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def screenshot(self):
        """The window, as PNG."""
        return base64.b64decode(self.send("Page.captureScreenshot")["data"])

    def close(self):
        try:
            self.process.communicate(timeout=PATIENCE)  # Chromium quits when its pipe is closed
        finally:
            self.process.kill()
