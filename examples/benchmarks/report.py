"""Markdown tables and the chart of times."""

import math


def markdown(header, rows):
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def figure(value):
    """Three significant digits, without an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1e-3 else f"{value:.4f}"


def draw_times(labels, series, limit, path):
    """`series` has a time for each label under each solver's name: ∞ at the time limit, NaN where there is none."""
    from matplotlib.figure import Figure

    chart = Figure(figsize=(9, 1.8 + 0.3 * len(labels)), layout="constrained")
    axes = chart.subplots()
    styles = zip("o|sD", ("#0072b2", "#333333", "#d55e00", "#009e73"), strict=True)
    for shift, (name, times), (marker, colour) in zip((0, 0, -0.15, 0.15), series.items(), styles, strict=False):
        places = [row + shift for row in range(len(times))]
        axes.plot([t if math.isfinite(t) else math.nan for t in times], places, marker, color=colour, label=name)
        stopped = [place for place, t in zip(places, times, strict=True) if t == math.inf]
        axes.plot([limit] * len(stopped), stopped, ">", color=colour, markerfacecolor="none")
    axes.set_xscale("log")
    axes.set_xlabel(f"seconds to a proved optimum (▷ not proved within {limit:g} s)")
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.grid(alpha=0.25)
    chart.legend(loc="outside upper right", ncols=len(series), frameon=False)
    chart.savefig(path, dpi=130)
