"""A diagram as an SVG element, for a page that must work without Graphviz."""

from __future__ import annotations

from html import escape

from markovc_backends.export.diagram import Diagram
from markovc_compiler.expressions.text import pretty
from markovc_compiler.expressions.tree import ZERO

_RED, _INK = "#c1272d", "#222"
_ZOOM = 1.35


def svg(diagram: Diagram) -> str:
    low, high = diagram.corners
    size, radii = high - low, diagram.radii

    def at(z: complex) -> tuple[str, str]:
        return f"{z.real - low.real:.1f}", f"{high.imag - z.imag:.1f}"

    def text(z: complex, words: str, colour: str) -> str:
        x, y = at(z)
        return f'<text x="{x}" y="{y}" dy="3.3" fill="{colour}">{escape(words)}</text>'

    def stroke(on_cycle: bool, colour: str, dashes: str) -> str:
        width = 1.8 if on_cycle else 0.8
        return f'fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}"'

    parts = []
    for arrow in diagram.arrows:
        refused, (*_, before, tip) = arrow.rate == ZERO, arrow.curve.points
        colour = _RED if arrow.on_cycle or refused else _INK
        back = (before - tip) / abs(before - tip)
        ends = [*arrow.curve.points[:3], tip + 4 * back]
        start, *rest = (",".join(at(z)) for z in ends)
        head = " ".join(",".join(at(tip + back * z)) for z in (0, 7 + 2.6j, 7 - 2.6j))
        style = stroke(arrow.on_cycle, colour, "1.5 2" if refused else "none")
        parts += [
            f'<path d="M{start} C{" ".join(rest)}" {style}/>',
            f'<polygon points="{head}" fill="{colour}"/>',
            text(arrow.curve.label, pretty(arrow.rate), colour),
        ]
    for node in diagram.nodes:
        (x, y), colour = at(node.place), _RED if node.on_cycle else _INK
        style = stroke(node.on_cycle, colour, "3 2" if node.goes_on else "none")
        parts.append(f'<ellipse cx="{x}" cy="{y}" rx="{radii.real}" ry="{radii.imag}" {style}/>')
        parts.append(text(node.place, node.label, colour))
    return (
        f'<svg role="img" aria-label="Transition diagram" width="{_ZOOM * size.real:.0f}" '
        f'viewBox="0 0 {size.real:.0f} {size.imag:.0f}" font-size="10" font-family="serif" '
        f'text-anchor="middle">{"".join(parts)}</svg>'
    )
