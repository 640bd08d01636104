"""The L2 geometry of the control: lumped weights, norms, and users' data as nodal values."""

from dcocp.space.geometry import Array, Mask, Space
from dcocp.space.layout import Layout

__all__ = ["Array", "Layout", "Mask", "Space"]
