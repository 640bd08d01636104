"""A result's time steps as a film."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist

from dcocp.aliases import FileName
from dcocp.plot import layout
from dcocp.plot.fields import Scene
from dcocp.plot.panels import Panel, at_steps, share_scales

MAX_FRAMES = 100  # of a longer loop, evenly spaced steps are shown
SECONDS, SLOWEST = 5.0, 0.25  # the film's length, and the longest that one frame stays


class Film(FuncAnimation):
    """Plays in a notebook, and needs no other program to be saved as a GIF. It holds plain arrays only."""

    def __init__(self, reels: list[list[Panel]]) -> None:
        """Each reel has a field's panel for each frame, or just one."""
        firsts = [reel[0] for reel in reels]
        frames = max(map(len, reels))
        self._reels = reels
        self._axes = layout.new_axes(layout.in_rows(firsts), firsts)
        self._painted: list[Artist] = []
        for axes, reel in zip(self._axes, reels, strict=True):
            reel[0].frame(axes)
            if len(reel) == 1:
                reel[0].paint(axes)
        self._show(0)
        figure = layout.figure_of(self._axes[0])
        super().__init__(figure, self._show, frames, interval=1000 * min(SECONDS / frames, SLOWEST))
        if "inline" in matplotlib.get_backend():
            pyplot.close(figure)  # or a notebook would show a still beside the film

    def _show(self, frame: int) -> list[Artist]:
        while self._painted:
            self._painted.pop().remove()
        for axes, reel in zip(self._axes, self._reels, strict=True):
            if len(reel) > 1:
                before = set(axes.get_children())
                reel[frame].paint(axes)
                self._painted += [artist for artist in axes.get_children() if artist not in before]
        return self._painted

    def save(self, filename: FileName, writer: Any = None, *args: Any, **options: Any) -> None:
        gif = writer is None and Path(filename).suffix.lower() == ".gif"
        super().save(Path(filename), "pillow" if gif else writer, *args, **options)

    def _repr_html_(self) -> str:
        return self.to_jshtml()

    def __repr__(self) -> str:
        return f"<Animation of {max(map(len, self._reels))} frames>"

    def __del__(self) -> None:
        """Do not warn of a film that was never shown, as it is not on all ranks but one."""


def film(scene: Scene) -> Film:
    """Lists of different lengths are aligned at their ends, as a state that includes its initial value needs."""
    length = max(map(len, scene.fields))
    if length == 1:
        raise ValueError("animate needs time steps, and no control, state or field is a list of them. Use plot.")
    frames = np.linspace(-length, -1, min(length, MAX_FRAMES)).round().astype(int)
    reels = [
        at_steps(scene, field, [max(len(field) + k, 0) for k in frames] if len(field) > 1 else [0])
        for field in scene.fields
    ]
    share_scales(scene.fields, reels)
    return Film(reels)
