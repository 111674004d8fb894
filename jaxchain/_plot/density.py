"""Points as a density that is counted afresh in the pixels of each drawing, so that it is sharp
at any size, resolution and zoom."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.image import AxesImage
from matplotlib.transforms import IdentityTransform
from scipy.ndimage import convolve1d

_FAINTEST, _WIDEST = 0.2, 2.5  # A lone point's opacity; a dot's greatest width, in points.


class Density(AxesImage):
    """`size` is a dot's height in points. It is widened to meet the dots of the next x."""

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
        assert self.axes is not None
        box, to_pixels = self.axes.bbox, self.axes.transData.transform
        shape = np.maximum(np.array(box.size) * magnification, 1).astype(int)
        cells = np.floor((to_pixels(self.points) - box.p0) * magnification)
        across, up = cells[((cells >= 0) & (cells < shape)).all(axis=1)].astype(int).T
        counts = np.bincount(up * shape[0] + across, minlength=shape.prod()).reshape(shape[::-1])

        point = renderer.points_to_pixels(1) * magnification
        gaps = np.diff(to_pixels(np.column_stack([self._columns, self._columns]))[:, 0])
        gap = min(
            np.ceil(np.median(abs(gaps)) * magnification) if len(gaps) else np.inf, _WIDEST * point
        )
        height = max(self._size * point, gap / 2, 1)
        for axis, length in enumerate([height, max(height, gap)]):
            counts = convolve1d(counts, np.ones(round(length)), axis, mode="constant")

        image = np.empty((*counts.shape, 4))
        full = np.quantile(counts[counts > 0], 0.9) if counts.any() else 1
        shade = np.minimum(counts / full, 1) ** 0.7
        image[...] = self._colour
        image[..., 3] = np.where(counts > 0, _FAINTEST + (1 - _FAINTEST) * shade, 0)
        return (255 * image).astype(np.uint8), box.x0, box.y0, IdentityTransform()
