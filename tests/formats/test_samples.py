"""Every public sample is read, or refused with its true cause."""

import pytest
from msgspec.structs import replace

from tests.formats.reading import SENSORS, catalogue_in, observations_in

STATIONS = {
    "scope": replace(
        SENSORS["scope"], aliases=("UTA-ASTRIANet-02", "TRCK1", "4171", "4172", "8336", "2701")
    ),
    "fence": replace(SENSORS["fence"], aliases=("DSS-24", "DSS-25", "NORTH", "HBSTK", "WHM1")),
}
# For each pattern: how many tracklets or orbits a file gives, and the causes of its rejections.
OBSERVATIONS = {
    "tdm/2020*": (1, []),
    "tdm/TDM_2020*": (1, []),
    "tdm/TDMExample2.*": (0, ["holds RECEIVE_FREQ_1, TRANSMIT_FREQ_2"]),
    "tdm/TDMExample4.*": (0, ["RANGE_UNITS is RU"]),
    "tdm/TDMExample6.*": (0, ["relay"]),
    "tdm/TDMExample8.*": (6, ["impossible in Earth orbit"]),
    "tdm/TDMExample15.*": (0, ["holds CLOCK_BIAS, CLOCK_DRIFT"]),
    "tdm/TDMExampleAll*": (0, ["TIMETAG_REF is TRANSMIT"]),
    "iod/37386.dat": (7, []),
    "iod/IOD_data*": (2, ["unknown sensor", "above 59", "repeats with other values"]),
    "iod/sites.txt": (0, ["not recognised"]),
}
CATALOGUES = {
    "catalogue-2020*": (19_746, []),
    "catalogue-2023*": (25_587, []),
    "history/*": (50_023, []),
    "iod/37386.txt": (1, []),
    "odm/OEM*": (0, ["MARS BARYCENTER"]),
    "odm/OMMExample[12]*": (1, []),
    "odm/OMMExample3*": (0, ["not SGP4"]),
    "odm/OPM*.txt": (1, []),
    "odm/OPMExample3.xml": (0, ["not positive definite"]),
    "omm/omm1*": (1, []),
    "omm/*analyst*": (589, []),
    "omm/*stations*": (27, []),
}


@pytest.mark.parametrize("pattern", OBSERVATIONS | CATALOGUES)
def test_a_sample(shared, pattern):
    count, causes = (OBSERVATIONS | CATALOGUES)[pattern]
    paths = list((shared / "data").glob(pattern))
    assert paths
    for path in paths:
        read = observations_in(path, STATIONS) if pattern in OBSERVATIONS else catalogue_in(path)
        assert len(read.tracklets + read.entries) == count
        found = {next((c for c in causes if c in r.cause), r.cause) for r in read.rejections}
        assert found == set(causes)
