"""Tables and a picture of measured families."""

import statistics


def duration(seconds):
    if seconds is None:
        return "failed"
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * factor:.3g} {unit}"


def times(ratio):
    return "" if ratio is None else f"{ratio:.0f}×" if ratio >= 10 else f"{ratio:.2g}×"


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def best_peer(row):
    """The name and time of the fastest peer that passed."""
    peers = {n: t for n, t in row["seconds"].items() if t and not n.startswith("jaxcd")}
    return min(peers.items(), key=lambda peer: peer[1], default=("", None))


def ratio(row, ours="jaxcd"):
    peer, own = best_peer(row)[1], row["seconds"][ours]
    return peer / own if peer and own else None


def headline(family):
    """The ratio at the worst size, or its geometric mean, or `None`."""
    ratios = [r for row in family["rows"] if "seconds" in row and (r := ratio(row))]
    if not ratios:
        return None
    return statistics.geometric_mean(ratios) if family["mean"] else min(ratios)


def summary(results):
    rows = []
    for family in results["families"]:
        measured = [row for row in family["rows"] if "seconds" in row]
        failed = sum(row["seconds"]["jaxcd"] is None for row in measured)
        note = family.get("error") or (f"{failed} of {len(measured)} failed" if failed else "")
        rows.append([family["name"], times(headline(family)), times(family["target"]), note])
    return table(["family", "best peer over jaxcd", "target", ""], rows)


def details(results):
    rows = []
    for family in results["families"]:
        for row in (row for row in family["rows"] if "seconds" in row):
            peer, seconds = best_peer(row)
            own = row["seconds"]["jaxcd"]
            notes = [
                f"{name.removeprefix('jaxcd, ')}: {times(ratio(row, name)) or duration(time)}"
                for name, time in row["seconds"].items()
                if name.startswith("jaxcd, ")
            ]
            if row["traffic"] and own:
                share = row["traffic"] / own / results["machine"]["bandwidth"]
                notes.append(f"{share:.0%} of the memory bandwidth")
            figures = duration(own), peer, duration(seconds) if peer else "", times(ratio(row))
            rows.append([family["name"], row["size"], *figures, "; ".join(notes)])
    return table(["family", "size", "jaxcd", "best peer", "its time", "ratio", ""], rows)


def plot(results, path):
    """One line a family: a dot for each size, and a mark at its headline figure."""
    from matplotlib.figure import Figure

    shown = [family for family in results["families"] if headline(family)]
    figure = Figure(figsize=(9, 1 + 0.26 * len(shown)), layout="constrained")
    ax = figure.subplots()
    for y, family in enumerate(shown):
        ratios = [r for row in family["rows"] if "seconds" in row and (r := ratio(row))]
        colour = "tab:blue" if headline(family) >= 1 else "tab:red"
        ax.plot(ratios, [y] * len(ratios), ".", color="0.7")
        ax.plot(headline(family), y, "o", color=colour)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(range(len(shown)), [family["title"] for family in shown], fontsize=8)
    ax.set(xscale="log", xlabel="best peer's time over jaxcd's (grey: each size)")
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.invert_yaxis()
    figure.savefig(path, dpi=110)


def profile(family, path):
    """A performance profile: the share of problems solved within a factor of the best time."""
    from matplotlib.figure import Figure

    rows = [row["seconds"] for row in family["rows"] if "seconds" in row]
    best = [min(filter(None, row.values()), default=None) for row in rows]
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    ax = figure.subplots()
    for name in rows[0]:
        factors = sorted(row[name] / t for row, t in zip(rows, best, strict=True) if row[name])
        shares = [count / len(rows) for count in range(len(factors) + 1)]
        ax.step([1, *factors], shares, where="post", label=name)
    ax.set(xscale="log", xlabel="time over the best time", ylabel="share of the problems")
    ax.set(title=family["title"], ylim=(0, 1.02))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.legend()
    figure.savefig(path, dpi=110)
