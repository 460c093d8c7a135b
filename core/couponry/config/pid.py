"""The gains of the `pid` pacer."""

from pydantic import Field

from couponry.toml_file import Section


class PidGains(Section):
    kp: float = Field(default=1.0, ge=0)
    """The proportional gain."""
    ki: float = Field(default=0.0, ge=0)
    """The gain on the error's integral over the window."""
    kd: float = Field(default=1.0, ge=0)
    """The derivative gain, which damps the other two."""
    window_minutes: float = Field(default=60.0, gt=0)
    """How far back the integral reaches."""
