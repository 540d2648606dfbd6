"""Redis and etcd for small values, and the bare disk for large ones."""

import base64
import json
import os
import re
import time
from urllib.request import ProxyHandler, build_opener

from benchmark.system import BenchError, Result, System, Work, run

SMALL = 64 << 10


class Redis(System):
    name = "redis"
    promise = (
        "Weaker: a put is flushed on the primary only, and reaches the two replicas later. "
        "No authentication or checksums. Gets come from memory"
    )
    transport = (
        "TCP on loopback, from redis-benchmark with a connection for each operation in flight"
    )
    port = 7000

    def start(self) -> None:
        for number in range(3):
            folder = self.folder / str(number)
            folder.mkdir()
            place = ("--bind", "127.0.0.1", "--port", self.port + number, "--dir", folder)
            durability = ("--save", "", "--appendonly", "yes", "--appendfsync", "always")
            follows = ("--replicaof", "127.0.0.1", self.port) if number else ()
            self.spawn(
                "redis-server", *place, *durability, *follows, "--repl-diskless-sync-delay", 0
            )
        self.wait_until(lambda: self.command("info", "replication").count("state=online") == 2)

    def command(self, *words: str) -> str:
        return run("redis-cli", "-p", self.port, *words)

    def can(self, work: Work) -> bool:
        return work.size <= SMALL

    def measure(self, work: Work, seconds: int) -> Result:
        keys = work.objects if work.op == "get" else 1 << 30
        load = ("redis-benchmark", "-p", self.port, "-d", work.size, "-r", keys)
        if work.op == "get":
            # Its keys are random, so this many puts leave none of them out, as good as.
            run(*load, "-t", "set", "-n", 12 * keys, "-P", 64, "-c", 4)
        test = (
            *load,
            "-t",
            "get" if work.op == "get" else "set",
            "-c",
            work.depth,
            "--precision",
            3,
        )
        # It runs for a number of requests, so a short trial finds the number for the time.
        began = time.monotonic()
        run(*test, "-n", 200 * work.depth)
        ops = round(200 * work.depth * seconds / (time.monotonic() - began))
        before = self.cpu_ns()
        text = run(*test, "-n", ops)
        cpu_ns = self.cpu_ns() - before
        self.command("flushall")
        return Result.of({"ops": ops, "errors": 0, **read_redis_report(text)}, cpu_ns)


def read_redis_report(text: str) -> dict[str, float]:
    """Its p99.9 is the next percentile that the report lists, which is at most 99.902."""
    rate = re.search(r"throughput summary: ([\d.]+)", text)
    summary = re.search(r"p99 +max\s+([\d. ]+)", text)
    lines = re.findall(r"^([\d.]+)% <= ([\d.]+) milli", text.split("Cumulative")[0], re.MULTILINE)
    if not (rate and summary and lines):
        raise BenchError(f"redis-benchmark's report can't be read: {text[-500:]}")
    mean, _, p50, _, p99, _ = (float(it) * 1e3 for it in summary[1].split())
    p999 = next(float(time) * 1e3 for share, time in lines if float(share) >= 99.9)
    latencies = {"mean_us": mean, "p50_us": p50, "p99_us": p99, "p999_us": p999}
    return {"ops_per_second": float(rate[1]), **latencies}


WRK_SCRIPT = """
function request()
  local body = string.format('{"key": "%%012d", "value": "%s"}', math.random(%d))
  return wrk.format("POST", "/v3/kv/put", nil, body)
end
function done(summary, latency)
  local it = summary.errors
  print(string.format(
    '{"ops": %%d, "errors": %%d, "ops_per_second": %%f, "mean_us": %%f, ' ..
    '"p50_us": %%d, "p99_us": %%d, "p999_us": %%d}',
    summary.requests, it.connect + it.read + it.write + it.status + it.timeout,
    summary.requests / summary.duration * 1e6, latency.mean,
    latency:percentile(50), latency:percentile(99), latency:percentile(99.9)))
end
"""


class Etcd(System):
    name = "etcd"
    promise = "A put is flushed on two of the three members. No authentication"
    transport = "HTTP on loopback, from wrk to the leader's JSON gateway, which is slower than gRPC"

    def start(self) -> None:
        peers = {f"m{it}": f"http://127.0.0.1:{2480 + it}" for it in range(3)}
        self.urls = [f"http://127.0.0.1:{2370 + it}" for it in range(3)]
        cluster = ",".join(f"{name}={url}" for name, url in peers.items())
        for (name, peer), client in zip(peers.items(), self.urls, strict=True):
            self.spawn(
                *("etcd", "--name", name, "--data-dir", self.folder / name),
                *("--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer),
                *("--listen-client-urls", client, "--advertise-client-urls", client),
                *("--initial-cluster", cluster, "--quota-backend-bytes", 8 << 30),
            )
        self.wait_until(lambda: bool(self.leader()))

    def leader(self) -> str:
        for url in self.urls:
            opener = build_opener(ProxyHandler({}))
            with opener.open(f"{url}/v3/maintenance/status", b"{}", timeout=10) as answer:
                status = json.load(answer)
            if status.get("leader") == status["header"]["member_id"]:
                return url
        raise BenchError("etcd has no leader")

    def can(self, work: Work) -> bool:
        return work.op == "put" and work.size <= SMALL

    def measure(self, work: Work, seconds: int) -> Result:
        script, url = self.folder / "put.lua", self.leader()
        script.write_text(WRK_SCRIPT % (base64.b64encode(os.urandom(work.size)).decode(), 1 << 30))
        before = self.cpu_ns()
        text = run(
            "wrk", "-t1", f"-c{work.depth}", f"-d{seconds}s", "--timeout=10s", "-s", script, url
        )
        return Result.of(json.loads(text.splitlines()[-1]), self.cpu_ns() - before)


class Disk(System):
    name = "disk"
    promise = "One copy, flushed once at the end. A third of its rate is what three replicas share"
    transport = "None: fio writes with io_uring and O_DIRECT"

    def start(self) -> None:
        """It has no servers."""

    def can(self, work: Work) -> bool:
        return work.op == "put" and work.size > SMALL

    def measure(self, work: Work, seconds: int) -> Result:
        target = ("--name=disk", f"--directory={self.folder}", "--size=2G", "--unlink=1")
        method = ("--ioengine=io_uring", "--direct=1", "--rw=write", "--end_fsync=1")
        shape = (f"--bs={work.size}", f"--iodepth={work.depth}", f"--runtime={seconds}")
        job = json.loads(run("fio", *target, *method, *shape, "--output-format=json"))["jobs"][0]
        write = job["write"]
        times = write["clat_ns"]["percentile"]
        names = {"p50_us": "50.000000", "p99_us": "99.000000", "p999_us": "99.900000"}
        figures = {
            "ops": write["total_ios"],
            "errors": job["error"],
            "ops_per_second": write["iops"],
            "mean_us": write["clat_ns"]["mean"] / 1e3,
            **{name: times[key] / 1e3 for name, key in names.items()},
        }
        return Result.of(figures, 0)
