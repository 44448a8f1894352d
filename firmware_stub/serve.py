"""Serves emulated devices in real time, any number at once, from one loop."""

import select
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol, Self

from firmware_stub.clock import Clock
from firmware_stub.device import Device, Unplugged
from firmware_stub.endpoints import Endpoint, Pty, Socket
from firmware_stub.rfc2217 import Rfc2217

# Also how soon a replugged device comes back.
_LONGEST_WAIT_S = 0.05


class Panel(Protocol):
    """Something for people, such as a live view, that shares the loop and so needs no lock."""

    # The file descriptor that it reads keys from, if any.
    keyboard: int | None

    def on_input(self) -> None: ...

    def on_idle(self, quiet: bool) -> None:
        """No host is waiting to be heard. `quiet` says that nothing has happened for a while either."""


class Server:
    """`clock` is the real clock that the devices' rig was built on."""

    def __init__(self, clock: Clock) -> None:
        self.endpoints: list[Endpoint] = []
        # Called with the new address when a device is back after an unplugging.
        self.on_replug: Callable[[str], None] = lambda address: None
        self._clock = clock
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._stopping = False
        self._alarm, self._bell = socket.socketpair()

    def add_serial(self, device: Device, link: Path | None = None, tcp_port: int | None = None) -> str:
        """Serves a pty, or RFC 2217 if a TCP port is given or the system has no ptys. Returns the address."""
        if tcp_port is not None or (sys.platform == "win32" and not link):
            return self._add(Rfc2217(device, tcp_port or 0))
        return self.add_pty(device, link)

    def add_pty(self, device: Device, link: Path | None = None) -> str:
        """Returns the pty's path."""
        return self._add(Pty(device, link))

    def add_socket(self, device: Device) -> str:
        """Returns a pyserial URL on 127.0.0.1."""
        return self._add(Socket(device))

    def run(self, panel: Panel | None = None) -> None:
        """Serves until `stop` is called, or a signal's handler raises."""
        keyboards = [panel.keyboard] if panel and panel.keyboard is not None else []
        while not self._stopping:
            with self._lock:
                wait = min([_LONGEST_WAIT_S, *map(self._deliver, self.endpoints)])
                sources = [endpoint for endpoint in self.endpoints if endpoint.plugged]
            watched: list[Endpoint | socket.socket | int] = [*sources, self._alarm, *keyboards]
            # select, unlike poll and epoll, does not round its timeout up to a millisecond.
            ready = select.select(watched, [], [], max(0.0, wait))[0]
            with self._lock:
                for endpoint in sources:
                    if endpoint in ready:
                        self._take(endpoint)
                if self._alarm in ready:
                    self._alarm.recv(4096)
                if panel and panel.keyboard in ready:
                    panel.on_input()
                elif panel and not ready:
                    panel.on_idle(quiet=wait == _LONGEST_WAIT_S)

    def start(self) -> None:
        """Serves from a thread, until the `with` block ends."""
        self._thread = threading.Thread(target=self.run, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self._bell.send(b"\0")

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Lets another thread look at the rig, or change it."""
        with self._lock:
            yield
        self._bell.send(b"\0")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        if self._thread:
            self._thread.join()
        for endpoint in self.endpoints:
            endpoint.close()
        self._alarm.close()
        self._bell.close()

    def _add(self, endpoint: Endpoint) -> str:
        with self.paused():
            self.endpoints.append(endpoint)
            endpoint.plug()
        return endpoint.address

    def _take(self, endpoint: Endpoint) -> None:
        try:
            endpoint.take(self._clock.now())
        except Unplugged:
            endpoint.unplug()

    def _deliver(self, endpoint: Endpoint) -> float:
        """Hands the host what is due, and returns the seconds until more is."""
        try:
            data = endpoint.device.read(self._clock.now())
        except Unplugged:
            endpoint.unplug()
            return _LONGEST_WAIT_S
        if not endpoint.plugged:
            endpoint.plug()
            self.on_replug(endpoint.address)
        if data:
            endpoint.give(data)
        due = endpoint.device.next_due()
        return _LONGEST_WAIT_S if due is None else due - self._clock.now()
