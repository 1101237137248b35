"""The results of a run as Markdown and as a plot."""

from benchmarks import machine

METHOD = """\
A ratio is the peer's time over ours. Times are medians of interleaved runs after compilation, with
set-up counted; a peer too slow to repeat is timed once. Each peer runs at the loosest setting of
its ladder that passes the check, or near its best accuracy if none does. The first call and the
peak memory come from a fresh process; in brackets is what that call added to the peak, beyond the
imports and the data. "Gradients" is the time over that of one compiled gradient evaluation."""
COLOURS = {"ours": "#0b5cad", "variant": "#7fb2e5", "forward": "#7fb2e5", "peer": "#999999"}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def figure(value):
    """Three significant digits, without an exponent for large values."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds):
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(seconds * 1e3)} ms"


def _comparison(workload, c):
    peer = c["peer"] if c["against"] == c["peer"] else f"{c['against']}: {c['peer']}"
    if not c["peer_passed"]:
        peer += " (short of the accuracy)"
    if c["peers_missing"]:
        peer += f" (without {', '.join(c['peers_missing'])})"
    verdict = "met" if c["met"] else "missed" if c["ours_passed"] else "short of the accuracy"
    return [workload, c["ours"], peer, f"{figure(c['ratio'])}×", f"{c['target']:g}×", verdict]


def _row(row, gradient):
    if row["status"] == "failed":
        reason = row["failure"].splitlines()[-1].replace("|", "/")
        return [row["name"], *[""] * 7, f"failed: {reason}"]
    first = duration(row["first_call"])
    if row["first_rung"] != row["rung"]:
        first += f" at {row['first_rung']:g}"
    memory = f"{row['peak_mb']:.0f} (+{row['added_mb']:.0f})"
    if row["device_mb"] is not None:
        memory += f", device {row['device_mb']:.0f}"
    errors = ", ".join(f"{name} {error:.1e}" for name, error in row["errors"].items())
    return [
        row["name"],
        f"{row['option']}={row['rung']:g}" if row["option"] else "",
        duration(row["seconds"]),
        len(row["times"]),
        figure(row["seconds"] / gradient) if gradient and row["role"] != "peer" else "",
        "" if row["steps"] is None else row["steps"],
        first,
        memory,
        errors if row["status"] == "passed" else f"**short of the accuracy**: {errors}",
    ]


def _section(result):
    if "skipped" in result:
        return f"## {result['name']}\n\nSkipped: {result['skipped']}."
    rows = result["rows"]
    gradient = next((row.get("seconds") for row in rows if row["role"] == "gradient"), None)
    limits = ", ".join(f"{name} {limit:g}" for name, limit in result["limits"].items())
    header = ["solver", "setting", "time", "runs", "gradients", "steps", "first call", "peak MB"]
    body = table([*header, "error"], [_row(row, gradient) for row in rows])
    return f"## {result['name']}\n\n{result['problem']}. Accuracy: {limits}.\n\n{body}"


def markdown(results):
    parts = ["# Benchmarks", machine.summary(results["machine"]), METHOD]
    if results["scale"] != 1:
        parts.append(f"**Size factor {results['scale']:g}.** The targets are for the full size.")
    comparisons = [
        _comparison(result["name"], comparison)
        for result in results["workloads"]
        for comparison in result.get("comparisons", ())
    ]
    if comparisons:
        parts.append(table(["workload", "ours", "peer", "ratio", "target", "result"], comparisons))
    return "\n\n".join([*parts, *map(_section, results["workloads"])]) + "\n"


def _panel(axes, result, rows):
    """A point for each solver, and a line at the time that each target asks of jaxcd."""
    for y, row in enumerate(rows):
        colour = COLOURS[row["role"]]
        fill = colour if row["status"] == "passed" else "white"
        axes.plot(row["seconds"], y, "o", color=colour, markerfacecolor=fill, markersize=8)
        label = duration(row["seconds"])
        axes.annotate(label, (row["seconds"], y), (8, -3), textcoords="offset points", fontsize=8)
    seconds = {row["name"]: row["seconds"] for row in rows}
    goals = {seconds[c["peer"]] / c["target"] for c in result["comparisons"]}
    for goal in goals:
        axes.axvline(goal, color="#c0392b", linestyle="--", linewidth=1)
    span = [*seconds.values(), *goals]
    axes.set(xscale="log", xlim=(min(span) / 3, max(span) * 6), ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(range(len(rows)), list(seconds), fontsize=8)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set_title(result["name"], loc="left", fontsize=10, fontweight="bold")
    axes.grid(axis="y", alpha=0.2)


def plot(results, path):
    from matplotlib.figure import Figure

    panels = []
    for result in results["workloads"]:
        rows = [r for r in result.get("rows", ()) if "seconds" in r and r["role"] != "gradient"]
        if rows:
            panels.append((result, rows))
    columns = min(max(len(panels), 1), 3)
    lines = max(-(-len(panels) // columns), 1)
    canvas = Figure(figsize=(5.5 * columns, 2.8 * lines + 0.6), layout="constrained")
    for index, panel in enumerate(panels, start=1):
        _panel(canvas.add_subplot(lines, columns, index), *panel)
    title = "{processor}, {cores} cores, device {device}, JAX {versions[jax]}"
    canvas.suptitle(title.format(**results["machine"]), fontsize=10)
    canvas.supxlabel("Seconds. Dashed: a target. Hollow: short of the accuracy.", fontsize=9)
    canvas.savefig(path, dpi=130)
