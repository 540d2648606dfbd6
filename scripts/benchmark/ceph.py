"""RADOS with one monitor and three OSDs, under `rados_load`."""

import json
import uuid

from benchmark.system import Result, System, Work, run

MONITOR = "v2:127.0.0.1:3300"
POOL = "bench"
PLACEMENT_GROUPS = 32


class Ceph(System):
    name = "ceph"
    promise = "A put is flushed on all three OSDs. No authentication. Gets may come from its cache"
    transport = "TCP on loopback, from librados"

    def start(self) -> None:
        cluster, monmap = uuid.uuid4(), self.folder / "monmap"
        settings = {
            "fsid": cluster,
            "mon_host": MONITOR,
            **dict.fromkeys(("public_addr", "cluster_addr"), "127.0.0.1"),
            **{f"auth_{it}_required": "none" for it in ("cluster", "service", "client")},
            **{f"ms_mon_{it}_mode": "crc" for it in ("cluster", "service", "client")},
            "osd_pool_default_size": 3,
            "osd_crush_chooseleaf_type": 0,
            "bluestore_block_size": 8 << 30,
            "bluestore_debug_enforce_settings": "ssd",
            "run_dir": self.folder,
            "mon_data": self.folder / "mon",
            "osd_data": self.folder / "osd$id",
            "log_file": self.folder / "$name.log",
            "mon_cluster_log_file": self.folder / "cluster.log",
        }
        self.conf = self.folder / "ceph.conf"
        self.conf.write_text("[global]\n" + "".join(f"{k} = {v}\n" for k, v in settings.items()))
        monitor = ("ceph-mon", "--conf", self.conf, "--id", "a")
        run("monmaptool", "--create", "--fsid", cluster, "--addv", "a", f"[{MONITOR}]", monmap)
        run(*monitor, "--mkfs", "--monmap", monmap)
        self.spawn(*monitor, "--foreground")
        for number in range(3):
            osd, identity = ("ceph-osd", "--conf", self.conf, "--id", number), uuid.uuid4()
            (self.folder / f"osd{number}").mkdir()
            self.ceph("osd", "new", identity)
            run(*osd, "--mkfs", "--osd-uuid", identity)
            self.spawn(*osd, "--foreground")
        self.wait_until(lambda: json.loads(self.ceph("osd", "stat"))["num_up_osds"] == 3)
        # The load's first writes, which aren't timed, wait until the pool is active.
        self.ceph("osd", "pool", "create", POOL, PLACEMENT_GROUPS, PLACEMENT_GROUPS)
        self.measure(Work("get", 1 << 20, 16), 1)

    def ceph(self, *words: object) -> str:
        flags = ("--conf", self.conf, "--connect-timeout", 60, "--format", "json")
        return run("/usr/bin/python3", "/usr/bin/ceph", *flags, *words)

    def measure(self, work: Work, seconds: int) -> Result:
        shape = (work.op, work.size, work.depth, work.objects, seconds)
        line, cpu_ns = self.run_load("rados_load", self.conf, POOL, *shape)
        return Result.of(json.loads(line), cpu_ns)
