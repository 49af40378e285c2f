"""Where a display draws."""

from typing import Any

import numpy as np


def panels(ax: Any, n_panels: int) -> tuple[Any, Any]:
    """The figure, and one Axes or an array. One given Axes is split where more are needed."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plotting needs matplotlib: pip install matplotlib.") from error
        return pyplot.subplots(1, n_panels, figsize=(5.5 * n_panels, 4), layout="constrained")
    axes = np.ravel(ax)
    figure = axes[0].figure
    if len(axes) == 1 < n_panels:
        axes[0].set_axis_off()
        height = 0.8 / n_panels
        bottoms = np.linspace(1 - height, 0, n_panels)
        axes = np.array([axes[0].inset_axes([0, bottom, 1, height]) for bottom in bottoms])
    if len(axes) != n_panels:
        raise ValueError(f"ax must be one Axes or {n_panels} of them, got {len(axes)}.")
    return figure, axes if n_panels > 1 else axes[0]
