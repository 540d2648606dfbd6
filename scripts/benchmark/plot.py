"""Bar charts of a summary: the medians, with the range of the rounds."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmark.report import Summary

CHARTS = {
    "throughput": {"ops_per_second": "operations a second"},
    "latency": {"p50_us": "p50, µs", "p99_us": "p99, µs", "p999_us": "p99.9, µs"},
    "cpu": {"server_cpu_us": "server CPU for each operation, µs"},
}


def draw(summary: Summary, folder: Path) -> None:
    works = summary["works"]
    for chart, columns in CHARTS.items():
        figure = Figure(figsize=(2 + 4 * len(columns), 1.9 * len(works)), layout="constrained")
        grid = figure.subplots(len(works), len(columns), squeeze=False, sharey="row")
        for row, work in zip(grid, works, strict=True):
            # The bare disk has no servers, and so no CPU time.
            names = [it for it in reversed(work["systems"]) if (chart, it) != ("cpu", "disk")]
            colours = ["tab:blue" if name in work["ratios"] else "tab:gray" for name in names]
            for axes, (key, label) in zip(row, columns.items(), strict=True):
                spreads = [work["systems"][name][key] for name in names]
                below = [it["median"] - it["min"] for it in spreads]
                above = [it["max"] - it["median"] for it in spreads]
                axes.barh(
                    names, [it["median"] for it in spreads], xerr=[below, above], color=colours
                )
                axes.xaxis.set_major_locator(MaxNLocator(4))
                axes.xaxis.set_major_formatter("{x:,.0f}")
                axes.set_title(f"{work['name']}: {label}", fontsize="medium")
        figure.savefig(folder / f"{chart}.png", dpi=110)
