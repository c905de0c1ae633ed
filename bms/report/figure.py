"""Panels stacked on one linked x axis, as the plain data that plotly.js draws."""

import base64
import html
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Okabe and Ito's colours, which stay apart without colour vision. The dashes tell lines apart with no colour at all.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("solid", "dash", "dashdot", "dot", "longdash", "longdashdot")
INK, GREY, ALARM = "#1c2430", "#7b8594", "#b3261e"
TIME_UNITS_S = {"s": 1, "min": 60, "h": 3600}
_SYMBOLS = ("circle", "x", "square-open", "diamond", "triangle-up-open")
_PANEL_PX, _GAP_PX = 170, 48


def style(number: int) -> tuple[str, str]:
    """The colour and dash of one of several lines."""
    return COLOURS[number % len(COLOURS)], DASHES[(number + number // len(COLOURS)) % len(DASHES)]


def time_unit(duration_s: float) -> tuple[str, int]:
    unit = "h" if duration_s > 7200 else "min" if duration_s > 600 else "s"
    return unit, TIME_UNITS_S[unit]


def _packed(values: ArrayLike, dtype: str = "f4") -> dict[str, str]:
    array = np.ascontiguousarray(values, dtype=f"<{dtype}")
    return {
        "dtype": dtype,
        "bdata": base64.b64encode(array.tobytes()).decode(),
        "shape": ",".join(map(str, array.shape)),
    }


def _text(label: str) -> str:
    """plotly reads tags in its labels, and %{...} in some."""
    return html.escape(label, quote=False).replace("%{", "%&#123;")


class Figure:
    def __init__(self, x_title: str) -> None:
        self._x_title = x_title
        self._titles: list[str] = []
        self._ranges: dict[int, tuple[float, float]] = {}
        self._traces: list[dict[str, Any]] = []
        self._shapes: list[dict[str, Any]] = []
        self._in_legend: set[str] = set()

    def panel(self, title: str, y_range: tuple[float, float] | None = None) -> None:
        """Start a panel below the others. What is drawn next goes into it."""
        self._titles.append(title)
        if y_range:
            self._ranges[len(self._titles)] = y_range

    def line(
        self, name: str, x: ArrayLike, y: ArrayLike, colour: str, dash: str = "solid", group: str | None = None
    ) -> None:
        """Lines of one `group` share a legend entry. With "" there is none."""
        look = {"color": colour, "dash": dash, "width": 1.4}
        self._add(name, name if group is None else group, x=_packed(x, "f8"), y=_packed(y), mode="lines", line=look)

    def points(self, name: str, x: ArrayLike, y: ArrayLike, number: int) -> None:
        marker = {"color": style(number)[0], "symbol": _SYMBOLS[number % len(_SYMBOLS)], "size": 5, "opacity": 0.6}
        self._add(name, name, x=_packed(x, "f8"), y=_packed(y), mode="markers", marker=marker)

    def band(self, name: str, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str, group: str = "") -> None:
        known = np.isfinite(low) & np.isfinite(high)
        x, low, high = (np.asarray(values)[known] for values in (x, low, high))
        outline = {"x": _packed(np.r_[x, x[::-1]], "f8"), "y": _packed(np.r_[high, low[::-1]])}
        fill = f"rgba({int(colour[1:3], 16)},{int(colour[3:5], 16)},{int(colour[5:], 16)},0.18)"
        self._add(name, "", **outline, mode="none", fill="toself", fillcolor=fill, hoverinfo="skip", legendgroup=group)

    def heat_map(self, name: str, x: ArrayLike, values: ArrayLike) -> None:
        """`values` is (x, cells), and lies about zero."""
        rows = np.transpose(values)
        scale = [[0, COLOURS[0]], [0.5, "#f7f7f7"], [1, COLOURS[1]]]
        self._add(name, "", type="heatmap", x=_packed(x, "f8"), z=_packed(rows), y0=1, dy=1, zmid=0, colorscale=scale)

    def marks(self, name: str, x: list[float], labels: list[str], colour: str, symbol: str, rule: bool) -> None:
        """Events along the top of the figure. With `rule`, each has a line down through every panel."""
        marker = {"color": colour, "symbol": symbol, "size": 9}
        hover = {"hovertext": [_text(label) for label in labels], "hoverinfo": "text"}
        self._add(name, name, x=x, y=[0] * len(x), mode="markers", marker=marker, xaxis="x", yaxis="y99", **hover)
        for at in x if rule else ():
            line = {"color": colour, "width": 1, "dash": "dot"}
            self._shapes.append({"type": "line", "x0": at, "x1": at, "yref": "paper", "y0": 0, "y1": 1, "line": line})

    def as_dict(self) -> dict[str, Any]:
        count = len(self._titles)
        height_px = count * (_PANEL_PX + _GAP_PX) + 16
        grid = {"gridcolor": "#e6e9ee", "zerolinecolor": "#c9ced6", "automargin": True}
        layout: dict[str, Any] = {
            "height": height_px + 110,
            "margin": {"l": 48, "r": 12, "t": 10, "b": 44},
            "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
            "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
            "hovermode": "x",
            "shapes": self._shapes,
            "annotations": [],
            "yaxis99": {"domain": [1 - 16 / height_px, 1], "visible": False, "fixedrange": True},
        }
        for number, title in enumerate(self._titles, start=1):
            bottom = (count - number) * (_PANEL_PX + _GAP_PX) / height_px
            top, suffix = bottom + _PANEL_PX / height_px, "" if number == 1 else str(number)
            layout[f"yaxis{suffix}"] = {**grid, "domain": [bottom, top], "range": self._ranges.get(number)}
            # Each panel has its own ticks, since the last one may be several screens below the first.
            layout[f"xaxis{suffix}"] = {**grid, "anchor": f"y{suffix}", "matches": "x" if suffix else None}
            if number == count:
                layout[f"xaxis{suffix}"]["title"] = {"text": self._x_title}
            else:
                layout[f"xaxis{suffix}"]["ticksuffix"] = " " + _text(self._x_title.partition(", ")[2])
            place = {"xref": "paper", "yref": "paper", "x": 0, "y": top, "xanchor": "left", "yanchor": "bottom"}
            layout["annotations"].append({"text": f"<b>{_text(title)}</b>", "showarrow": False, **place})
            for trace in self._traces:
                if trace.get("type") == "heatmap" and trace["yaxis"] == f"y{suffix}":
                    trace["colorbar"] = {"y": bottom, "yanchor": "bottom", "len": top - bottom, "thickness": 10}
        return {"data": self._traces, "layout": layout}

    def _add(self, name: str, group: str, **trace: Any) -> None:
        listed = bool(group) and group not in self._in_legend
        self._in_legend.add(group)
        suffix = "" if len(self._titles) == 1 else len(self._titles)
        shown = {"name": _text(group if listed else name), "legendgroup": group, "showlegend": listed}
        self._traces.append({**shown, "xaxis": f"x{suffix}", "yaxis": f"y{suffix}", **trace})
