"""The value's derivatives in the parameters that have a range. The path so far stays as it is."""

from dataclasses import replace

from sigbsde._types import Array
from sigbsde.features._extraction import Extraction
from sigbsde.solver._x_events import with_x_events
from sigbsde.solver.interpolator._evaluation import Evaluation

# The bump, as a share of a parameter's spread in training. Less would drown in float32's rounding,
# and more would add curvature.
_BUMP = 0.01


def sensitivities(evaluation: Evaluation) -> dict[str, Array]:
    """Return (n, m, k) for each name, by central differences."""
    names, result = evaluation.design.layout.parameters, {}
    for column, name in enumerate(names, start=-len(names)):
        if not (gain := evaluation.design.scales.x_gain[column]):
            raise ValueError(f"{name} had one value in training, so there is no sensitivity to it.")
        up, down = (_bumped(evaluation, name, side * _BUMP / gain) for side in (1, -1))
        result[name] = (up - down) * gain / (2 * _BUMP)
    return result


def _bumped(evaluation: Evaluation, name: str, size: float) -> Array:
    """Return Y with a parameter moved by `size` everywhere, keeping knock-outs and used rights."""
    if (segmented := evaluation.segmented) is None:
        raise ValueError(
            "Segments that were pickled give no sensitivities. Pass the pipeline and the paths."
        )
    segmented = segmented.frozen(segmented.parameters | {name: segmented.parameters[name] + size})
    features = Extraction(segmented).features(0, has_interior=False)
    features = replace(features, exits=evaluation.features.exits)
    features = with_x_events(features, evaluation.design.bsde.x_events)
    lifecycle = evaluation.lifecycle.on(features)
    return Evaluation(lifecycle, evaluation.times).outcome.y
