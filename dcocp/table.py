"""Tables and summaries, as text for terminals and as HTML for notebooks."""

import math
from html import escape
from typing import Any


class Table(dict[str, Any]):
    """Columns by name. Being a dict, it goes straight into ``pandas.DataFrame``."""

    formats: dict[str, str] = {}
    max_rows = math.inf  # a longer table is printed without its middle

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no column {name!r}. The columns are {', '.join(self)}.")
        return self[name]

    def _cell(self, name: str, x: object) -> str:
        if not isinstance(x, float):
            return str(x)
        return "" if math.isnan(x) else format(x, self.formats.get(name, ".3g"))

    def _cells(self) -> list[list[str]]:
        rows = [[self._cell(*pair) for pair in zip(self, row, strict=True)] for row in zip(*self.values(), strict=True)]
        if len(rows) > self.max_rows:
            rows[int(self.max_rows / 2) : -int(self.max_rows / 2)] = [["..."] * len(self)]
        return [list(self), *rows]

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

    def _repr_html_(self) -> str:
        head, *rows = self._cells()
        return "<table>" + _html_row(head, "th") + "".join(_html_row(row, "td") for row in rows) + "</table>"


class Summary:
    """Gives a class its text and HTML forms from one list of facts."""

    def _facts(self) -> dict[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(map(len, facts))
        return "\n".join([type(self).__name__, *(f"  {name:<{width}}  {fact}" for name, fact in facts.items())])

    def _repr_html_(self) -> str:
        rows = "".join(
            _html_row([name, fact], "td", ' style="text-align:left"') for name, fact in self._facts().items()
        )
        return f"<b>{type(self).__name__}</b><table>{rows}</table>"


def _html_row(cells: list[str], tag: str, style: str = "") -> str:
    return "<tr>" + "".join(f"<{tag}{style}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
