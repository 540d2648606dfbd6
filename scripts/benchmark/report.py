"""Medians, ranges and ratios of the rounds."""

import os
import platform
from dataclasses import asdict, fields
from statistics import median
from typing import Any

from benchmark.system import Result, System, Work

Rounds = dict[str, list[Result]]
Summary = dict[str, Any]


def spread(values: list[float]) -> dict[str, float]:
    return {"median": median(values), "min": min(values), "max": max(values)}


def summarise_work(work: Work, rounds: Rounds) -> Summary:
    ours = [name for name in rounds if name.startswith("bidcast/")]
    names = [field.name for field in fields(Result)]

    def figures(results: list[Result]) -> Summary:
        spreads = {name: spread([getattr(it, name) for it in results]) for name in names}
        return {**spreads, "rounds": [asdict(it) for it in results]}

    def ratio(one: str, other: str) -> dict[str, float]:
        """Each ratio is within one round, since the machine's speed drifts between rounds."""
        pairs = zip(rounds[one], rounds[other], strict=True)
        return spread([a.ops_per_second / b.ops_per_second for a, b in pairs])

    return {
        "name": work.name,
        **asdict(work),
        "systems": {name: figures(results) for name, results in rounds.items()},
        "ratios": {
            it: {peer: ratio(it, peer) for peer in rounds if peer not in ours} for it in ours
        },
    }


def summarise(systems: list[System], works: dict[Work, Rounds], seconds: int) -> Summary:
    return {
        "machine": {"cores": len(os.sched_getaffinity(0)), "kernel": platform.release()},
        "seconds": seconds,
        "systems": {it.name: {"promise": it.promise, "transport": it.transport} for it in systems},
        "works": [summarise_work(work, rounds) for work, rounds in works.items()],
    }


def show(figure: dict[str, float], digits: int = 0) -> str:
    return "{median:,.{0}f} ({min:,.{0}f} to {max:,.{0}f})".format(digits, **figure)


def describe(summary: Summary) -> str:
    """A Markdown table, and what differs between the systems."""
    lines = [
        "| Work | System | Operations a second | p50, p99, p99.9 in µs | Server CPU in µs | Over peers |",
        "|---|---|---|---|---|---|",
    ]
    for work in summary["works"]:
        for name, it in work["systems"].items():
            times = " / ".join(
                f"{it[key]['median']:,.0f}" for key in ("p50_us", "p99_us", "p999_us")
            )
            ratios = work["ratios"].get(name, {}).items()
            over = "; ".join(f"{peer} {show(ratio, 2)}" for peer, ratio in ratios)
            cpu = f"{it['server_cpu_us']['median']:,.0f}" if name != "disk" else ""
            cells = (work["name"], name, show(it["ops_per_second"]), times, cpu, over)
            lines.append(f"| {' | '.join(cells)} |")
    lines.append("")
    systems = summary["systems"].items()
    lines += [f"- {name}: {it['promise']}. {it['transport']}." for name, it in systems]
    return "\n".join(lines)
