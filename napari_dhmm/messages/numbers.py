"""Numbers as people read them."""

import math

_SMALLEST = 1e-6


def number(value: float) -> str:
    if math.isnan(value):
        return ""
    if 0 < abs(value) < 1e-3:  # Never with an exponent.
        return f"{float(f'{value:.2g}'):.6f}".rstrip("0") if abs(value) >= _SMALLEST else "0"
    return f"{value:.0f}" if abs(value) >= 99.5 else f"{value:.1f}" if abs(value) >= 0.995 else f"{value:.2g}"


def with_interval(value: float, low: float, high: float) -> str:
    """Such as '9.9 (7.7-12.4)', or '> 200' where there is only a bound."""
    if math.isnan(value):
        if low > 0 and math.isinf(high):
            return f"> {number(low)}"
        return f"< {number(max(high, _SMALLEST))}" if high < math.inf else ""
    if math.isnan(low):
        return number(value)
    return f"{number(value)} ({number(low)}{' to ' if low < 0 else '-'}{number(high)})"
