"""A sensor: where it stands, how well it measures, and the conventions that it reports in."""

from typing import Literal

from msgspec import Struct


class Sensor(Struct, frozen=True, kw_only=True):
    """One entry of the sensors file. The site is geodetic, on WGS 84, longitude east."""

    id: str
    kind: Literal["optical", "radar"]
    latitude_deg: float
    longitude_deg: float
    height_m: float
    sigma_angle_arcsec: float
    """On the sky, each axis."""
    sigma_range_m: float | None = None
    sigma_range_rate_m_s: float | None = None
    angles: Literal["astrometric", "corrected"] = "astrometric"
    """Whether an optical sensor's right ascension and declination still hold aberration."""
    refraction: bool = False
    """Whether elevations still hold atmospheric refraction."""
    range: Literal["one_way", "round_trip"] = "one_way"
    """Whether range and range-rate are half of the round trip, or all of it."""
    range_rate_positive: Literal["receding", "approaching"] = "receding"
    aliases: tuple[str, ...] = ()
    field_of_view_deg: tuple[float, float] | None = None
    """Width along right ascension and height along declination, about a tracklet's pointing."""
    detection_probability: float = 0.9
    """The chance that an object inside the field of view makes a tracklet."""
