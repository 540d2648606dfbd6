"""What is measured, and what every measured system has."""

import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

START_SECONDS = 120


class BenchError(Exception):
    """A system didn't start, or failed an operation."""


@dataclass(frozen=True)
class Work:
    op: str
    size: int
    depth: int

    @property
    def name(self) -> str:
        size = f"{self.size >> 20}m" if self.size >= 1 << 20 else f"{self.size >> 10}k"
        return f"{self.op}-{size}-{self.depth}"

    @property
    def objects(self) -> int:
        """The number of objects that gets pick among."""
        return min(10_000, (256 << 20) // self.size)


WORKS = [Work(op, *it) for op in ("put", "get") for it in ((1024, 1), (1024, 32), (1 << 20, 16))]


@dataclass(frozen=True)
class Result:
    ops_per_second: float
    mean_us: float
    p50_us: float
    p99_us: float
    p999_us: float
    server_cpu_us: float

    @classmethod
    def of(cls, figures: dict[str, Any], cpu_ns: int) -> "Result":
        """Takes figures with the names that `ctrl bench --json` gives them."""
        if figures["errors"] or not figures["ops"]:
            raise BenchError(f"{figures['errors']} operations failed, and {figures['ops']} didn't")
        names = ("ops_per_second", "mean_us", "p50_us", "p99_us", "p999_us")
        cpu_us = cpu_ns / 1e3 / figures["ops"]
        return cls(**{name: figures[name] for name in names}, server_cpu_us=cpu_us)


def run(*words: object) -> str:
    """Runs a command to its end, and returns its output."""
    done = subprocess.run([str(it) for it in words], capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise BenchError(f"{words[0]} failed: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


class System(ABC):
    """Servers that keep three replicas in `folder`, and a load for them."""

    name: str
    promise: str
    transport: str

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder = folder
        self.servers: list[subprocess.Popen[bytes]] = []

    @abstractmethod
    def start(self) -> None:
        """Returns once it serves."""

    @abstractmethod
    def measure(self, work: Work, seconds: int) -> Result:
        """Runs one turn, and frees what that stored."""

    def can(self, work: Work) -> bool:
        return True

    def stop(self) -> None:
        for server in self.servers:
            server.kill()
            server.wait()

    def pids(self) -> list[int]:
        return [server.pid for server in self.servers]

    def cpu_ns(self) -> int:
        """The CPU time of all threads of the servers so far, the kernel's share included."""
        # This is what clock_getcpuclockid returns on Linux.
        return sum(time.clock_gettime_ns(~pid << 3 | 2) for pid in self.pids())

    def spawn(self, *words: object) -> None:
        with (self.folder / "servers.log").open("a") as log:
            # The scheduler may share the cores out by session, and each appliance has its own.
            command = [str(it) for it in words]
            server = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
            self.servers.append(server)

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        limit = time.monotonic() + START_SECONDS
        while time.monotonic() < limit and all(it.poll() is None for it in self.servers):
            try:
                if is_ready():
                    return
            except (BenchError, OSError):
                pass
            time.sleep(0.3)
        log = (self.folder / "servers.log").read_text(errors="replace")
        raise BenchError(f"{self.name} didn't start: {log[-2000:]}")

    def run_load(self, *words: object) -> tuple[str, int]:
        """Runs a load that announces its start on standard error, and prints one line at its end.

        Returns that line, and the servers' CPU time in between.
        """
        pipe, command = subprocess.PIPE, [str(it) for it in words]
        with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as load:
            assert load.stdout and load.stderr
            first, before = load.stderr.readline(), self.cpu_ns()
            line, cpu_ns = load.stdout.readline(), self.cpu_ns() - before
            _, rest = load.communicate()
        if load.returncode != 0:
            raise BenchError(f"the load on {self.name} failed: {first}{rest}")
        return line, cpu_ns
