"""Angles as people write them."""

import math
import re
from collections.abc import Callable

from .errors import SettingError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_ANGLE = re.compile(
    rf"(?P<factor>{_NUMBER})?\*?(?P<unit>pi|π|deg|°|safe)?(?:/(?P<divisor>{_NUMBER}))?"
)
_RADIANS = {None: 1.0, "pi": math.pi, "π": math.pi, "deg": math.pi / 180, "°": math.pi / 180}


def parse_angle(name: str, angle: str | float, safe: Callable[[], float] | None = None) -> float:
    """Return radians for a number of radians, or for text such as ``3*pi/16`` or ``22.5deg``.

    Where ``safe`` gives a constellation's safe angle, that is a unit too, as in ``safe/2``.
    """
    if not isinstance(angle, str):
        return angle
    parts = _ANGLE.fullmatch(angle.lower().replace(" ", ""))
    units = _RADIANS | ({"safe": safe()} if safe and "safe" in angle.lower() else {})
    known = parts and (parts["factor"] or parts["unit"]) and parts["unit"] in units
    if not parts or not known or not float(parts["divisor"] or 1):
        examples = f"0.39, pi/8{', safe/2' if safe else ''} or 22.5deg"
        raise SettingError(f"`{name}` must be an angle such as {examples}, but is {angle!r}")
    return float(parts["factor"] or 1) * units[parts["unit"]] / float(parts["divisor"] or 1)
