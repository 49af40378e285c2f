"""The tutorial's picture of a signature."""

import numpy as np
from harness import DOCS
from matplotlib.figure import Figure


def signature():
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    whole, *parts = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    rng, times = np.random.default_rng(3), np.linspace(0, 1, 401)
    path = 100 + np.append(0, rng.normal(0, 1, 400).cumsum())
    whole.plot(times, path, linewidth=1)
    whole.plot(times[::100], path[::100], "ko", label="nodes")
    for first in range(0, 400, 100):
        span = slice(first, first + 101)
        whole.fill_between(times[span], path[span], path[first], color="C1", alpha=0.3, linewidth=0)
    whole.set(xlabel="time t", ylabel="price X", title="A path, cut into four segments")
    whole.legend()

    u, noise = times[::4], np.append(0, rng.normal(0, 0.03, 100).cumsum())
    shapes = {"An early rise": 1 - (1 - u) ** 4, "A late rise": u**4}
    for ax, (title, shape) in zip(parts, shapes.items(), strict=True):
        x = shape + noise - u * noise[-1]
        ax.plot(u, x, linewidth=1)
        ax.plot([0, 1], [0, 1], "ko")
        ax.fill_between(u, x, color="C1", alpha=0.3, linewidth=0)
        text = f"level 1: move = 1\nlevel 2: area = {np.trapezoid(x, u):.2f}"
        ax.text(0.04, 0.97, text, transform=ax.transAxes, va="top")
        ax.set(title=title, xlabel="one segment", xticks=[0, 1], yticks=[0, 1], ylim=(-0.3, 1.6))
    figure.savefig(DOCS / "figures" / "signature.png", dpi=110)
