"""Which processes are at work on a study, so that several can share it and a dead one's runs are made again."""

import math
import os
import socket
import time
import uuid
from typing import Any

BEAT = 10.0  # seconds between a process's signs of life
SILENCE = 60.0  # without one, it is taken for dead

Signs = dict[str, list[Any]]  # by each holder's name: its host, its process id, and a count of its signs


class Holders:
    """One holder's view of them all. Silence is timed on its own clock, since machines' clocks differ."""

    def __init__(self) -> None:
        self.name = uuid.uuid4().hex
        self._signed, self._count = -math.inf, 0
        self._heard: dict[str, tuple[int, float]] = {}

    @property
    def due(self) -> bool:
        return time.monotonic() - self._signed > BEAT

    def signed(self, signs: Signs) -> Signs:
        """The signs of the living, with a new one of this holder's."""
        self._signed, self._count = time.monotonic(), self._count + 1
        living = {name: signs[name] for name in self.at_work(signs) & set(signs)}
        return living | {self.name: [socket.gethostname(), os.getpid(), self._count]}

    def at_work(self, signs: Signs) -> set[str]:
        """The holders whose runs are not to be handed out again. This one is among them."""
        now, names = time.monotonic(), {self.name}
        for name, (host, process, count) in signs.items():
            if self._heard.get(name, (None,))[0] != count:
                self._heard[name] = count, now
            if now - self._heard[name][1] < SILENCE and not (host == socket.gethostname() and _has_ended(process)):
                names.add(name)
        return names


def _has_ended(process: int) -> bool:
    """Whether a process of this machine is known to be gone, which spares the wait for its silence."""
    if os.name != "posix":
        return False
    try:
        os.kill(process, 0)  # sends nothing
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
