"""Which processes are at work on a study, so that several can share it and a dead one's runs are made again."""

import contextlib
import math
import os
import socket
import time
import uuid
from collections.abc import Iterator

from torchmeso._study.database import Database

BEAT = 10.0  # seconds between a process's signs of life
SILENCE = 60.0  # without one, it is taken for dead


class Heartbeat:
    """This process's signs of life, and its view of the others'. Silence is timed here, since machines' clocks differ.

    The setting `working` has each worker's host, process id and count of beats, under the name that holds its runs.
    """

    def __init__(self, db: Database) -> None:
        self.name, self._db = uuid.uuid4().hex, db
        self._last, self._count = -math.inf, 0
        self._heard: dict[str, tuple[int, float]] = {}  # each count, and when it was new

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Meanwhile other processes leave this one's runs alone. A new name before and after frees all that it held."""
        self.name, self._last = uuid.uuid4().hex, -math.inf
        self.beat()
        try:
            yield
        finally:
            name, self.name = self.name, uuid.uuid4().hex
            with self._db.transaction():
                self._db["working"] = {other: sign for other, sign in self._db["working"].items() if other != name}

    def beat(self) -> None:
        """Show that this process is still at work, if it is time to, and strike off the dead."""
        if time.monotonic() - self._last > BEAT:
            self._last, self._count = time.monotonic(), self._count + 1
            with self._db.transaction():
                self._db["working"] = self.living() | {self.name: [socket.gethostname(), os.getpid(), self._count]}

    def living(self) -> dict[str, list[object]]:
        """The entries of `working` whose runs are not to be handed out again."""
        now, living = time.monotonic(), dict[str, list[object]]()
        for name, (host, process, count) in (self._db["working"] or {}).items():
            if self._heard.get(name, (None,))[0] != count:
                self._heard[name] = count, now
            if now - self._heard[name][1] < SILENCE and not (host == socket.gethostname() and _has_ended(process)):
                living[name] = [host, process, count]
        return living


def _has_ended(process: int) -> bool:
    """Whether a process of this machine is known to be gone, which spares the wait for its silence."""
    if os.name != "posix":
        return False
    try:
        os.kill(process, 0)  # sends nothing
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
