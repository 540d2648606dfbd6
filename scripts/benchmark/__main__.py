"""Starts every system, and has them take turns at each work."""

import argparse
import json
import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmark import plot, report
from benchmark.bidcast import Bidcast
from benchmark.ceph import Ceph
from benchmark.peers import Disk, Etcd, Redis
from benchmark.system import WORKS, BenchError, Result, System, Work, run

PEERS: dict[str, type[System]] = {"ceph": Ceph, "redis": Redis, "etcd": Etcd, "disk": Disk}


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    ports = ["af_packet", "memif", "tap"]
    names = [work.name for work in WORKS]
    parser.add_argument("--ports", nargs="+", choices=ports, default=ports[:2])
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--works", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=positive, default=5, help="turns of each system")
    parser.add_argument("--seconds", type=positive, default=3, help="the length of a turn")
    parser.add_argument("--dir", type=Path, help="a folder on the disk to use [default: --out]")
    parser.add_argument("--out", type=Path, required=True, help="for results.json and the plots")
    return parser.parse_args()


def take_turns(systems: list[System], work: Work, rounds: int, seconds: int) -> report.Rounds:
    able = [system for system in systems if system.can(work)]
    results: dict[str, list[Result]] = {system.name: [] for system in able}
    for number in range(rounds):
        # Nobody always follows the same system, whose writes the disk may still be busy with.
        for system in able if number % 2 == 0 else reversed(able):
            result = system.measure(work, seconds)
            results[system.name].append(result)
            print(f"{work.name}, {system.name}: {result.ops_per_second:,.0f}/s", file=sys.stderr)
    return results


def main() -> None:
    options = parse()
    # As the first process of its namespace, this one gets only the signals that it handles.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    options.out.mkdir(parents=True, exist_ok=True)
    run("ip", "link", "set", "lo", "up")
    with ExitStack() as stack:
        root = Path(
            stack.enter_context(tempfile.TemporaryDirectory(dir=options.dir or options.out))
        )
        systems: list[System] = [
            Bidcast(root / port, port) for port in dict.fromkeys(options.ports)
        ]
        systems += [PEERS[name](root / name) for name in dict.fromkeys(options.peers)]
        for system in systems:
            print(f"Starting {system.name}", file=sys.stderr)
            stack.callback(system.stop)
            system.start()
        works = [work for work in WORKS if work.name in options.works]
        rounds = {it: take_turns(systems, it, options.rounds, options.seconds) for it in works}
    summary = report.summarise(systems, rounds, options.seconds)
    (options.out / "results.json").write_text(json.dumps(summary, indent=1) + "\n")
    plot.draw(summary, options.out)
    print(report.describe(summary))
    print(f"results.json and the plots are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except (BenchError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted")
