"""What a sensor reports: tracklets, and the frames of detections that they are built from."""

import hashlib
from typing import Literal

import numpy as np
from msgspec import Struct

from skyledger.model.arrays import Floats

ANGLE_1, ANGLE_2, RANGE, RANGE_RATE = range(4)
"""Columns of `Tracklet.values`: right ascension or azimuth, declination or elevation, and so on."""

MAX_OBSERVATIONS = 20_000
MAX_IDENTIFIER_LENGTH = 200

AngleFrame = Literal["radec", "azel"]


class Tracklet(Struct, frozen=True, kw_only=True, eq=False, gc=False):
    """Observations of one object by one sensor in one pass, in the sensor's own conventions.

    Right ascension and declination are topocentric, on GCRF axes. Light time is never removed.
    """

    tracklet_id: str
    sensor_id: str
    tt_s: Floats
    """Reception times, TT seconds since J2000, ascending; shape (n,)."""
    values: Floats
    """Shape (n, 4): two angles in rad, range in km, range-rate in km/s; NaN where not measured."""
    angle_frame: AngleFrame
    sigmas: Floats | None = None
    """Like `values`, angles on the sky; NaN where the sensor's own sigma applies."""
    claimed_object_id: str | None = None
    pointing_radec_rad: tuple[float, float] | None = None
    """The centre of the field of view."""
    sigma_time_s: Floats | None = None
    """Shape (n,): the stated uncertainty of each time. Here and below, NaN where not given."""
    magnitudes: Floats | None = None
    """Shape (n,): apparent magnitudes, in the sensor's own band."""
    rcs_m2: Floats | None = None
    """Shape (n,): radar cross-sections."""
    observer_gcrf: Floats | None = None
    """Shape (n, 6): the position (km) and velocity (km/s) of a sensor in orbit."""

    def digest(self) -> bytes:
        """A fingerprint of the measurements that survives any of our encodings."""
        elapsed = np.round((self.tt_s - self.tt_s[0]) * 1e4)
        rounded = np.round(np.nan_to_num(self.values, nan=-9.0), 9) + 0.0
        head = f"{self.sensor_id}|{self.angle_frame}|{round(float(self.tt_s[0]) * 1e4)}"
        content = head.encode() + elapsed.tobytes() + rounded.tobytes()
        return hashlib.blake2b(content, digest_size=12).digest()


class Frame(Struct, frozen=True, kw_only=True, eq=False, gc=False):
    """The unlabelled detections of one exposure."""

    sensor_id: str
    tt_s: float
    radec_rad: Floats
    """Shape (n, 2), topocentric, on GCRF axes."""
    field_id: str = ""
    """Frames are linked only with others of the same sensor and field."""
    observer_gcrf: Floats | None = None
    """Shape (6,), as in `Tracklet`."""


class Rejection(Struct, frozen=True, kw_only=True, gc=False):
    """Input that could not be used, and why."""

    cause: str
    file: str | None = None
    line: int | None = None
    tracklet_id: str | None = None
    content: bytes | None = None
    """The record as it arrived."""
    stage: str | None = None
