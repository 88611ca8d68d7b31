"""Drawing a study's samples: means with their intervals, distributions, and where two curves meet."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from vhetnet.studies.results import Estimate

INTERVALS = "Bars, ± and ranges are 95% confidence intervals of the mean over networks."
CDF_POINTS = 400


def curve(axes: Axes, x: ArrayLike, estimates: Sequence[Estimate], **style: Any) -> None:
    (line,) = axes.plot(x, [each.mean for each in estimates], **style)
    lows, highs = np.transpose([each.interval for each in estimates])
    axes.vlines(x, lows, highs, color=line.get_color(), linewidth=0.8)


def cdf(axes: Axes, values: ArrayLike, **style: Any) -> None:
    ordered = np.sort(np.ravel(values))
    ordered = ordered[~np.isnan(ordered)]
    if len(ordered):
        ranks = np.unique(np.linspace(0, len(ordered) - 1, CDF_POINTS).astype(int))
        x, y = np.append(ordered[0], ordered[ranks]), np.append(0, ranks + 1) / len(ordered)
        axes.plot(x, y, drawstyle="steps-post", markevery=max(1, len(x) // 6), **style)
    axes.set(ylabel="CDF", ylim=(-0.02, 1.02))


def crossing(x: Sequence[float], excess: Sequence[float], pattern: str = ".3g") -> str:
    """The x from which `excess` stays at or below 0, interpolated against log x; or on which side of x it lies."""
    if np.isnan(excess).any():
        return "no data"
    above = np.flatnonzero(np.array(excess) > 0)
    if not len(above):
        return f"{x[0]:g} or less"
    if (last := above[-1]) == len(x) - 1:
        return f"over {x[-1]:g}"
    share = excess[last] / (excess[last] - excess[last + 1])
    return f"{x[last] * (x[last + 1] / x[last]) ** share:{pattern}}"
