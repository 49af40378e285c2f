"""The Axes that a display draws on, and their legends."""

from typing import Any

import numpy as np

# Matplotlib leaves a label that starts with "_" out of the legend, so this goes before it.
_ZERO_WIDTH_SPACE = "\u200b"


def panels(ax: Any, n_panels: int) -> tuple[Any, Any]:
    """Return the figure and `n_panels` Axes: one alone, or several in an array.

    With no `ax` the figure is new. A single `ax` is split into rows if more are needed.
    """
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


def literal(name: object) -> str:
    """Return the label that matplotlib draws as `name`, with no mathematics between dollars."""
    from matplotlib import rcParams

    label = str(name).replace("$", r"\$") if rcParams["text.parse_math"] else str(name)
    return _ZERO_WIDTH_SPACE + label if label.startswith("_") else label


def show_legend(ax: Any) -> None:
    """Draw a legend of labels from `literal`, less the zero-width space that some fonts lack."""
    for text in ax.legend().get_texts():
        text.set_text(text.get_text().removeprefix(_ZERO_WIDTH_SPACE))
