"""A control: its Functions, lumped weights and norms, and users' data as nodal values."""

from dcocp.space.control import Control
from dcocp.space.field import FieldSpace
from dcocp.space.geometry import Space
from dcocp.space.layout import Layout

__all__ = ["Control", "FieldSpace", "Layout", "Space"]
