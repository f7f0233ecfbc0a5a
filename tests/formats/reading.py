"""Sensors, sample text and a way to read it, for the tests of the readers."""

from dataclasses import dataclass, field

from hypothesis import HealthCheck, settings

from skyledger.formats.catalogues import read_catalogue
from skyledger.formats.items import Notice, Sourced
from skyledger.formats.observations import read_observations
from skyledger.model.sensor import Sensor
from skyledger.model.settings import Settings
from skyledger.model.tracklet import Frame, Rejection

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)

SITE = {"latitude_deg": 45.0, "longitude_deg": 5.0, "height_m": 400.0}
SENSORS = {
    "scope": Sensor(
        id="scope", kind="optical", sigma_angle_arcsec=1.0, aliases=("0433", "G96", "Київ"), **SITE
    ),
    "fence": Sensor(
        id="fence",
        kind="radar",
        sigma_angle_arcsec=200.0,
        sigma_range_m=3.0,
        sigma_range_rate_m_s=0.2,
        **SITE,
    ),
}


@dataclass
class Read:
    tracklets: list = field(default_factory=list)
    lines: list = field(default_factory=list)
    frames: list = field(default_factory=list)
    entries: list = field(default_factory=list)
    rejections: list = field(default_factory=list)
    notices: str = ""

    @classmethod
    def of(cls, items):
        read = cls()
        for item in items:
            if isinstance(item, Sourced):
                read.tracklets.append(item.tracklet)
                read.lines.append(item.line)
            elif isinstance(item, Notice):
                read.notices += item.text + "\n"
            else:
                kinds = {Frame: read.frames, Rejection: read.rejections}
                kinds.get(type(item), read.entries).append(item)
        return read

    @property
    def only(self):
        """The one tracklet or orbit of a file in which nothing was refused."""
        assert self.rejections == []
        (item,) = self.tracklets + self.entries
        return item

    def assert_refused(self, line, cause):
        (rejection,) = self.rejections
        assert cause in rejection.cause
        assert rejection.line == line
        assert rejection.file


def observations_in(path, sensors=SENSORS):
    return Read.of(read_observations([path], sensors, Settings()))


def catalogue_in(path):
    return Read.of(read_catalogue([path]))


def tdm(data, **metadata):
    """A message of one segment, whose data begins at line 13 if no keyword is added."""
    keywords = {
        "TIME_SYSTEM": "UTC",
        "PARTICIPANT_1": "fence",
        "PARTICIPANT_2": "25544",
        "MODE": "SEQUENTIAL",
        "PATH": "1,2,1",
        "ANGLE_TYPE": "AZEL",
    } | metadata
    return "\n".join(
        [
            "CCSDS_TDM_VERS = 2.0\nCREATION_DATE = 2024-03-01T00:00:00\nORIGINATOR = TEST",
            "META_START",
            *(f"{key} = {value}" for key, value in keywords.items()),
            f"META_STOP\nDATA_START\n{data.strip()}\nDATA_STOP\n",
        ]
    )


RADAR_PASS = """
ANGLE_1 = 2024-03-01T12:00:00 100.5
ANGLE_2 = 2024-03-01T12:00:00 30.25
RANGE = 2024-03-01T12:00:00 1200.125
DOPPLER_INSTANTANEOUS = 2024-03-01T12:00:00 -4.5
ANGLE_1 = 2024-03-01T12:00:02 100.75
ANGLE_2 = 2024-03-01T12:00:02 30.5
RANGE = 2024-03-01T12:00:02 1191.25
DOPPLER_INSTANTANEOUS = 2024-03-01T12:00:02 -4.375
"""

TABLE = """tracklet_id,sensor_id,time,ra_deg,dec_deg
007,scope,2024-03-01T12:00:00.000Z,187.5,-0.5125
007,scope,2024-03-01T12:00:10.500Z,187.5625,-0.525
"""

RECORD = (
    '{"tracklet_id":"007","sensor_id":"scope","observations":['
    '{"time":"2024-03-01T12:00:00.000Z","ra_deg":187.5,"dec_deg":-0.5125},'
    '{"time":"2024-03-01T12:00:10.500Z","ra_deg":187.5625,"dec_deg":-0.525}]}\n'
)

TDM_XML = """<?xml version="1.0" encoding="UTF-8"?>
<tdm id="CCSDS_TDM_VERS" version="2.0"><header/><body><segment>
<metadata><TIME_SYSTEM>UTC</TIME_SYSTEM><TRACK_ID>007</TRACK_ID><PARTICIPANT_1>UNKNOWN</PARTICIPANT_1>
<PARTICIPANT_2>scope</PARTICIPANT_2><PATH>1,2</PATH><ANGLE_TYPE>RADEC</ANGLE_TYPE></metadata><data>
<observation><EPOCH>2024-061T12:00:00</EPOCH><ANGLE_1>187.5</ANGLE_1></observation>
<observation><EPOCH>2024-061T12:00:10.5</EPOCH><ANGLE_1>187.5625</ANGLE_1></observation>
<observation><EPOCH>2024-061T12:00:00</EPOCH><ANGLE_2>-0.5125</ANGLE_2></observation>
<observation><EPOCH>2024-061T12:00:10.5</EPOCH><ANGLE_2>-0.525</ANGLE_2></observation>
</data></segment></body></tdm>
"""

IOD = "25544 98 067A   0433 G 20240301120000125 17 25 1230000-003075 37 S\n"
MPC = "25544         C2024 03 01.50000012 30 00.000-00 30 45.00                     G96\n"

ELEMENT_SET = """0 TEST OBJECT
1 A0123U 24001AB  24061.50000000  .00001234  00000-0 -12345-3 0  9990
2 A0123  51.6400 120.5000 0012345  90.2500 270.1250 15.50000000 12341
"""

OPM = """CCSDS_OPM_VERS = 2.0
CREATION_DATE = 2024-03-01T00:00:00
ORIGINATOR = TEST
OBJECT_NAME = TEST OBJECT
OBJECT_ID = 2024-001A
CENTER_NAME = EARTH
REF_FRAME = GCRF
TIME_SYSTEM = UTC
EPOCH = 2024-03-01T12:00:00
X = 5000.0 [km]
Y = 4000.0
Z = 3000.0
X_DOT = -5.0 [km/s]
Y_DOT = 3.0
Z_DOT = 4.5
"""
