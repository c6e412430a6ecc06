"""A running program: its marked lines, the end of its other output, and its own end."""

from __future__ import annotations

import math
import os
import re
import selectors
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

import psutil

from botorch_boop.engine.recall import require_wanted

_LONGEST_LINE = 1 << 20  # Room for the covariance of 100 slopes.
_TAIL = 600
_GRACE = 1.0  # Seconds between SIGTERM and SIGKILL.
# A shell that ends the process groups that it last read of when its own input closes, as that does
# if we are killed.
_GUARD = f"""
while read line; do groups=$line; done
[ "$groups" ] || exit
for group in $groups; do kill -TERM -"$group"; done
sleep {_GRACE:g}
for group in $groups; do kill -KILL -"$group"; done
"""
# The least and the most seconds between two looks for the groups. A look reads every process.
_LOOKS = 0.05, 5.0


class Process:
    """Starts `command`, with no shell and in a session of its own, which `close` ends."""

    def __init__(self, command: Sequence[str], mark: bytes) -> None:
        self._marked = re.compile(rb"^[ \t]*" + re.escape(mark) + rb".*", re.MULTILINE)
        self._tails = {"error output": b"", "output": b""}
        self._selector = selectors.DefaultSelector()
        self.allow(None)
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._groups: set[int] = set()
        self._start = time.monotonic()
        self._next_look = self._start + _LOOKS[0]
        try:
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env={**os.environ, "PYTHONUNBUFFERED": "1"},
                start_new_session=True,
            )
            self._tell_guard([])
        except BaseException:
            self._guard.communicate()
            raise
        self._pipes = [pipe for pipe in (self._child.stderr, self._child.stdout) if pipe]
        for pipe, name in zip(self._pipes, self._tails, strict=True):
            self._selector.register(pipe, selectors.EVENT_READ, name)

    def allow(self, seconds: float | None) -> None:
        """Set how long `lines` may take from now."""
        self._seconds, self._deadline = seconds, time.monotonic() + (seconds or math.inf)

    def lines(self) -> Iterator[str]:
        """The lines of output that start with the mark. A crash or a hang raises."""
        rest, ended = b"", False
        while not ended:
            require_wanted()
            if (now := time.monotonic()) > self._next_look:
                self._tell_guard(self._family())
                self._next_look = now + min(max((now - self._start) / 4, _LOOKS[0]), _LOOKS[1])
            if time.monotonic() > self._deadline:
                raise TimeoutError(
                    f"the program gave no estimate in {self._seconds:g} s (--timeout)"
                )
            if exited := self._child.poll() is not None:
                self._signal(signal.SIGKILL)  # What it left behind may hold the pipes open.
            chunk = self._read(0 if exited else 0.05 if self._selector.get_map() else 0.002)
            ended = exited and chunk is None
            # A last line that a crash cut short is not to be believed.
            chunk = b"\n" if ended and not self._child.returncode else chunk or b""
            whole, _, rest = (rest + chunk.replace(b"\r", b"\n")).rpartition(b"\n")
            rest = rest if len(rest) <= _LONGEST_LINE else rest[:100] + b"..."
            for line in self._marked.findall(whole):
                yield line.decode(errors="replace").strip()
        if (status := self._child.returncode) != 0:
            how = f"status {status}" if status > 0 else f"the signal {signal.strsignal(-status)}"
            raise ChildProcessError(f"the program ended with {how}")

    def last_words(self) -> str:
        """The end of its error output, or else of its output, to go at the end of a message."""
        for name, tail in self._tails.items():
            text = re.sub(
                r"\x1b\[[\d;]*\w|[\x00-\x1f\x7f-\x9f]", " ", tail.decode(errors="replace")
            )
            if text.strip():
                return f"; its {name} ends: {' '.join(text.split())}"
        return ""

    def close(self) -> None:
        """End the program and all that it started: politely, and then by force."""
        if self._pipes[0].closed:
            return
        family = self._family()
        try:
            self._signal(signal.SIGTERM, family)
            deadline = time.monotonic() + _GRACE
            while time.monotonic() < deadline:
                # A wrapper such as `sh -c` ends at once, while its program is still cleaning up.
                exited = self._child.poll() is not None and not any(map(_is_alive, family))
                if self._read(0 if exited else 0.002) is None and exited:
                    break
        finally:
            self._signal(signal.SIGKILL, family)
            self._child.wait()
            self._guard.kill()
            self._guard.communicate()
            self._selector.close()
            for pipe in self._pipes:
                pipe.close()

    def _family(self) -> list[psutil.Process]:
        """All that it has started. A wrapper such as `timeout` leaves its process group."""
        with suppress(psutil.Error):
            if self._child.poll() is None:
                return list(psutil.Process(self._child.pid).children(recursive=True))
        return []

    def _tell_guard(self, family: Sequence[psutil.Process]) -> None:
        groups = {self._child.pid}
        for member in family:
            with suppress(OSError):
                groups.add(os.getpgid(member.pid))
        if groups != self._groups and self._guard.stdin is not None:
            self._groups = groups
            with suppress(BrokenPipeError):
                self._guard.stdin.write(f"{' '.join(map(str, groups))}\n".encode())

    def _read(self, patience: float) -> bytes | None:
        """What has come on standard output, or None if neither pipe had any news."""
        output = None
        for key, _ in self._selector.select(patience):
            if not (chunk := os.read(key.fd, 1 << 16)):
                self._selector.unregister(key.fileobj)
            self._tails[key.data] = (self._tails[key.data] + chunk)[-_TAIL:]
            output = chunk if key.data == "output" else output or b""
        return output

    def _signal(self, number: int, family: Sequence[psutil.Process] = ()) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._child.pid, number)
        for member in family:
            with suppress(psutil.Error, ProcessLookupError):
                if os.getpgid(member.pid) != self._child.pid:  # A second signal may spoil clean-up.
                    member.send_signal(number)


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False
