"""A dev cluster under `ctrl bench`."""

import json
from pathlib import Path

from benchmark.system import Result, System, Work, run


class Bidcast(System):
    promise = (
        "A put is flushed on all three replicas. Every datagram is authenticated, and the load "
        "checks all that it reads. Small gets come from memory, large ones from the disk"
    )

    def __init__(self, folder: Path, port: str) -> None:
        super().__init__(folder)
        self.name, self.port = f"bidcast/{port}", port
        way = "dpdk" if port == "memif" else "socket"
        self.transport = (
            "UDP in shared memory, client included. The switch is a fourth server process"
            if port == "memif"
            else f"UDP on DPDK's {port} through a Linux bridge. The client has a kernel socket, "
            "and the bridge's work on what it sends doesn't count as server CPU"
        )
        self.ctrl = ("ctrl", "--json", "--config", folder / "client.toml", "--transport", way)
        self.appliances: list[int] = []

    def start(self) -> None:
        flags = ("--dir", self.folder, "--port", self.port, "--store-size", "8GiB")
        info = json.loads(run("ctrl", "--json", "dev", "up", *flags))
        self.appliances = [it["pid"] for it in [*info["nodes"], info["switch"]] if it["pid"]]

    def stop(self) -> None:
        run("ctrl", "dev", "down", "--dir", self.folder)

    def pids(self) -> list[int]:
        return self.appliances

    def measure(self, work: Work, seconds: int) -> Result:
        shape = ("--op", work.op, "--size", work.size, "--depth", work.depth)
        extent = ("--objects", work.objects, "--seconds", seconds)
        line, cpu_ns = self.run_load(*self.ctrl, "bench", *shape, *extent)
        run(*self.ctrl, "gc", "--wait")
        return Result.of(json.loads(line), cpu_ns)
