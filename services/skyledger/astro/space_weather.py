"""Daily solar and geomagnetic indices, from either form of CelesTrak's space-weather file."""

import csv
import logging
import math
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

from skyledger.model.errors import InputError
from skyledger.model.settings.forces import ForceSettings

# A flare during the daily reading can triple it, and says nothing about the air.
_FLARE_EXCESS_SFU = 150.0


class Indices(NamedTuple):
    """What NRLMSISE-00 takes. Fluxes are as observed, not adjusted to one astronomical unit."""

    flux_sfu: float
    mean_flux_sfu: float
    """Over the 81 days centred on the day."""
    ap: float


class SpaceWeather:
    """The indices of any day: from the file where it has them, else from the settings."""

    def __init__(self, settings: ForceSettings) -> None:
        flux_sfu, self._path = settings.solar_flux_sfu, settings.space_weather_file
        self._default = Indices(flux_sfu, flux_sfu, settings.geomagnetic_ap)
        self._days = _read(self._path) if self._path else {}
        self._warned = False

    def driving(self, day: date) -> Indices:
        """The day's indices, but for the flux: the air answers to that of the day before."""
        # Far predictions have one row a month, and no Ap.
        today = self._days.get(day) or self._days.get(day.replace(day=1))
        if today is None or (day not in self._days and not math.isnan(today.ap)):
            if self._path and not self._warned:
                self._warned = True
                logging.getLogger(__name__).warning(
                    "%s has no space weather for %s; the default indices stand in.", self._path, day
                )
            return self._default
        flux_sfu = self._days.get(day - timedelta(1), today).flux_sfu
        if flux_sfu > today.mean_flux_sfu + _FLARE_EXCESS_SFU:
            flux_sfu = today.mean_flux_sfu
        ap = self._default.ap if math.isnan(today.ap) else today.ap
        return Indices(flux_sfu, today.mean_flux_sfu, ap)


def _read(path: Path) -> dict[date, Indices]:
    try:
        lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise InputError(f"cannot read the space-weather file {path}: {error.strerror}") from None
    days = {}
    for number, day, flux, mean_flux, ap in _fields(lines):
        try:
            indices = Indices(float(flux), float(mean_flux), float(ap.strip() or "nan"))
            if not (0 < indices.flux_sfu < 1e4 and 0 < indices.mean_flux_sfu < 500) or (
                indices.ap < 0 or indices.ap > 400
            ):
                raise ValueError
            days[date.fromisoformat(day)] = indices
        except ValueError:
            raise InputError(f"{path}, line {number}: no usable date, F10.7 and Ap") from None
    if not days:
        raise InputError(f"{path} holds no space weather: give CelesTrak's SW-All.csv or .txt")
    return days


def _fields(lines: list[str]) -> Iterator[tuple[int, str, str, str, str]]:
    """The line number, date, flux, mean flux and Ap of each row, still as text."""
    if lines and lines[0].startswith("DATE,"):
        reader = csv.DictReader(lines, restval="")
        for row in reader:
            flux, mean_flux = row.get("F10.7_OBS", ""), row.get("F10.7_OBS_CENTER81", "")
            yield reader.line_num, row["DATE"], flux, mean_flux, row.get("AP_AVG", "")
        return
    for number, line in enumerate(lines, 1):
        if line[:4].isdigit():
            yield number, line[:10].replace(" ", "-"), line[112:118], line[118:124], line[78:82]
