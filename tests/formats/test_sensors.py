import pytest

from skyledger.formats.sensors import read_sensors, write_sensors
from skyledger.model.errors import InputError
from tests.formats.reading import SENSORS

FILE = """[[sensor]]
id = "scope"
kind = "Optical"
latitude_deg = "-00:30:45"
longitude_deg = 5
height_m = 400
sigma_angle_arcsec = 1.0
aliases = [4171, "G96"]
"""


def test_what_is_written_is_read_back(tmp_path):
    write_sensors(tmp_path / "sensors.toml", SENSORS)
    assert read_sensors(tmp_path / "sensors.toml") == SENSORS


def test_a_file_as_a_person_types_it(saved):
    sensor = read_sensors(saved(FILE.replace("\n", "\r\n").encode("utf-16")))["scope"]
    assert (sensor.kind, sensor.aliases) == ("optical", ("4171", "G96"))
    assert sensor.latitude_deg == pytest.approx(-0.5125)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILE + FILE.replace("height_m", "hieght_m"), "line 14: .*did you mean 'height_m'"),
        (FILE.replace("[[sensor]]", "[[senser]]"), "line 1: .*did you mean 'sensor'"),
        (FILE.replace('"-00:30:45"', "95"), "line 4: latitude_deg is 95"),
        (FILE.replace("1.0", "nan"), "line 7: sigma_angle_arcsec is NaN"),
        (FILE.replace("Optical", "laser"), "line 3: .*optical or radar"),
        (FILE.replace("height_m = 400\n", ""), "line 1: sensor 'scope' lacks height_m"),
        (FILE + FILE.replace('"scope"', '"other"'), "line 9: .*already belongs to sensor 'scope'"),
        (FILE.replace("= 5", "= 5,5"), "not valid TOML.*line 5"),
        ("", "no .*sensor.* table"),
    ],
)
def test_a_fault_is_named_with_its_line(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_sensors(saved(text))
