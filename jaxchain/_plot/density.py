"""A scatter plot of very many points, drawn as a two-dimensional histogram."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.image import AxesImage
from matplotlib.transforms import IdentityTransform
from scipy.ndimage import convolve1d

_LEAST_OPACITY = 0.2  # That of a lone point, which must stay visible.
_GREATEST_WIDTH = 2.5  # Of a dot, in points, so that a coarse scan does not become bars.


class Density(AxesImage):
    """An image of the number of points in each pixel.

    They are counted afresh at each drawing, so it is sharp at any size, resolution and zoom. `size`
    is a dot's height in points. A dot is widened to meet the dots of the next x.
    """

    def __init__(self, ax: Axes, x: np.ndarray, y: np.ndarray, colour: str, size: float) -> None:
        super().__init__(ax)
        self.points, self._colour, self._size = np.column_stack([x, y]), to_rgba(colour), size
        self._columns = np.unique(x)
        self.set_data(np.zeros((1, 1)))
        self.set(zorder=1, mouseover=False, in_layout=False)
        ax.add_image(self)
        if len(x):
            ax.update_datalim([(x.min(), y.min()), (x.max(), y.max())])
            ax.autoscale_view()

    def get_extent(self) -> tuple[float, float, float, float]:
        assert self.axes is not None
        return (*self.axes.get_xlim(), *self.axes.get_ylim())

    def make_image(self, renderer: Any, magnification: float = 1, unsampled: bool = False) -> Any:
        """The RGBA pixels and their position, as matplotlib asks for them at each drawing."""
        assert self.axes is not None
        box, to_pixels = self.axes.bbox, self.axes.transData.transform
        shape = np.maximum(np.array(box.size) * magnification, 1).astype(int)
        cells = np.floor((to_pixels(self.points) - box.p0) * magnification)
        across, up = cells[((cells >= 0) & (cells < shape)).all(axis=1)].astype(int).T
        counts = np.bincount(up * shape[0] + across, minlength=shape.prod()).reshape(shape[::-1])

        point = renderer.points_to_pixels(1) * magnification
        gaps = np.diff(to_pixels(np.column_stack([self._columns, self._columns]))[:, 0])
        gap = min(
            np.ceil(np.median(abs(gaps)) * magnification) if len(gaps) else np.inf,
            _GREATEST_WIDTH * point,
        )
        height = max(self._size * point, gap / 2, 1)
        for axis, length in enumerate([height, max(height, gap)]):
            counts = convolve1d(counts, np.ones(round(length)), axis, mode="constant")

        image = np.empty((*counts.shape, 4))
        saturation = np.quantile(counts[counts > 0], 0.9) if counts.any() else 1
        opacity = np.minimum(counts / saturation, 1) ** 0.7
        image[...] = self._colour
        image[..., 3] = np.where(counts > 0, _LEAST_OPACITY + (1 - _LEAST_OPACITY) * opacity, 0)
        return (255 * image).astype(np.uint8), box.x0, box.y0, IdentityTransform()
