import erfa
import numpy as np
import pytest
from msgspec.structs import replace

from skyledger.astro.constants import ARCSEC_RAD, MU_KM3_S2
from skyledger.astro.frames import horizon_axes_gcrf, site_gcrf
from skyledger.astro.measurements import directions_gcrf, predict, reported_angles
from skyledger.astro.time import tt_from_iso
from skyledger.simulation.scenario import RADAR, TELESCOPES

ANGLE_TOLERANCE_RAD = 0.3 * ARCSEC_RAD
RANGE_TOLERANCE_KM = 5e-5
RATE_TOLERANCE_KM_S = 1e-6

TIME = "2023-09-05T21:10:00Z"
TT_S = tt_from_iso(TIME)
ASTROMETRIC = TELESCOPES[0]
CORRECTED = replace(ASTROMETRIC, angles="corrected")
SIGHTS = [(900.0, 20.0, 70.0), (2500.0, 200.0, 12.0), (22e3, 359.9, 45.0), (38e3, 100.0, 30.0)]


def object_at(sensor, range_km, azimuth_deg, elevation_deg):
    north, east, up = erfa.s2c(np.radians(azimuth_deg), np.radians(elevation_deg))
    line_km = range_km * np.array([east, north, up]) @ horizon_axes_gcrf(sensor, TT_S)[0]
    position_km = site_gcrf(sensor, TT_S)[0, :3] + line_km
    heading = np.cross([0.4, -0.3, 0.8], position_km)
    speed_km_s = np.sqrt(MU_KM3_S2 / np.linalg.norm(position_km))
    return np.array([[*position_km, *(speed_km_s * heading / np.linalg.norm(heading))]])


def apart_rad(angles, others):
    return erfa.seps(*np.transpose(angles), *np.transpose(others))


class Reference:
    """Orekit's view of one object from one sensor."""

    def __init__(self, orekit, sensor, state):
        from org.hipparchus.geometry.euclidean.threed import Vector3D

        self.models = orekit.estimation.measurements
        self.gcrf = orekit.frames.FramesFactory.getGCRF()
        self.date = orekit.time.AbsoluteDate(TIME, orekit.time.TimeScalesFactory.getUTC())
        itrf = orekit.frames.FramesFactory.getITRF(orekit.utils.IERSConventions.IERS_2010, True)
        earth = orekit.models.earth.ReferenceEllipsoid.getWgs84(itrf)
        place = np.radians([sensor.latitude_deg, sensor.longitude_deg])
        point = orekit.bodies.GeodeticPoint(*place, sensor.height_m)
        self.station = self.models.GroundStation(orekit.frames.TopocentricFrame(earth, point, "a"))
        motion = orekit.utils.PVCoordinates(*(Vector3D(*v) for v in 1000 * state.reshape(2, 3)))
        orbit = orekit.orbits.CartesianOrbit(motion, self.gcrf, self.date, MU_KM3_S2 * 1e9)
        self.state = orekit.propagation.SpacecraftState(orbit)
        self.satellite = self.models.ObservableSatellite(0)

    def value(self, measurement):
        for driver in measurement.getParametersDrivers():
            driver.setReferenceDate(self.date)
        return np.array(measurement.estimateWithoutDerivatives([self.state]).getEstimatedValue())

    def angles(self, model, *frame):
        zero, one = [0.0, 0.0], [1.0, 1.0]
        return self.value(model(self.station, *frame, self.date, zero, one, one, self.satellite))


@pytest.mark.parametrize("sight", SIGHTS)
def test_radar_agrees_with_orekit(orekit, sight):
    state = object_at(RADAR, *sight)
    [ours], them = predict(RADAR, "azel", TT_S, state), Reference(orekit, RADAR, state)
    echo = them.models.Range(them.station, True, them.date, 0.0, 1.0, 1.0, them.satellite)
    doppler = them.models.RangeRate(them.station, them.date, 0.0, 1.0, 1.0, True, them.satellite)
    assert apart_rad(ours[:2], them.angles(them.models.AngularAzEl)) < 0.1 * ANGLE_TOLERANCE_RAD
    assert ours[2] == pytest.approx(them.value(echo)[0] / 1000, abs=RANGE_TOLERANCE_KM)
    assert ours[3] == pytest.approx(them.value(doppler)[0] / 1000, abs=RATE_TOLERANCE_KM_S)


@pytest.mark.parametrize("sight", SIGHTS)
def test_right_ascension_and_declination_agree_with_orekit(orekit, sight):
    state = object_at(CORRECTED, *sight)
    [ours], them = predict(CORRECTED, "radec", TT_S, state), Reference(orekit, CORRECTED, state)
    theirs = them.angles(them.models.AngularRaDec, them.gcrf)
    assert apart_rad(ours[:2], theirs) < 0.1 * ANGLE_TOLERANCE_RAD


def test_astrometric_angles_are_those_of_the_star_behind():
    """The star whose light, aberrated for the moving site, arrives along the satellite's."""
    directions = erfa.pn(np.random.default_rng(0).normal(size=(50, 3)))[1]
    site_velocity = site_gcrf(ASTROMETRIC, TT_S)[0, 3:] / (erfa.CMPS / 1000)
    earth_velocity = erfa.epv00(erfa.DJ00, TT_S / erfa.DAYSEC)[1]["v"] / erfa.DC
    stars = erfa.s2c(*reported_angles(ASTROMETRIC, "radec", TT_S, directions).T)
    seen_stars, seen_satellites = (
        erfa.ab(source, velocity, 1.0, np.sqrt(1 - velocity @ velocity))
        for source, velocity in (
            (stars, earth_velocity + site_velocity),
            (directions, site_velocity),
        )
    )
    assert erfa.sepp(seen_stars, seen_satellites).max() < 0.01 * ARCSEC_RAD
    assert 20.0 < erfa.sepp(stars, directions).max() / ARCSEC_RAD < 20.9


@pytest.mark.parametrize("elevation_deg", [10.0, 25.0, 60.0])
def test_refraction_agrees_with_erfa_for_standard_air(elevation_deg):
    bent = replace(CORRECTED, refraction=True, height_m=0.0)
    state = object_at(bent, 2000.0, 50.0, elevation_deg)
    [apparent] = predict(bent, "azel", TT_S, state)
    [true] = predict(replace(bent, refraction=False), "azel", TT_S, state)
    a, b = erfa.refco(1010.0, 10.0, 0.0, 0.55)
    tangent = 1 / np.tan(apparent[1])
    assert apparent[1] - true[1] == pytest.approx(a * tangent + b * tangent**3, rel=0.03)
    assert apparent[0] == pytest.approx(true[0], abs=1e-12)


@pytest.mark.parametrize("frame", ["radec", "azel"])
@pytest.mark.parametrize("sensor", [ASTROMETRIC, CORRECTED, replace(RADAR, refraction=True)])
def test_conventions_are_undone_even_at_the_poles_and_the_seam(sensor, frame):
    angles = np.radians([[0, 90], [123, -89], [359.99999, 5], [1e-5, -0.3], [180, 89.9999]])
    tt_s = TT_S + np.arange(len(angles))
    directions = directions_gcrf(sensor, frame, tt_s, angles)
    again = reported_angles(sensor, frame, tt_s, directions)
    assert np.linalg.norm(directions, axis=1) == pytest.approx(1.0)
    assert apart_rad(again, angles).max() < 0.01 * ARCSEC_RAD
    assert ((again[:, 0] >= 0) & (again[:, 0] < 2 * np.pi)).all()


def test_ranging_conventions():
    state = object_at(RADAR, *SIGHTS[0])
    other = replace(RADAR, range="round_trip", range_rate_positive="approaching")
    ratio = predict(other, "azel", TT_S, state) / predict(RADAR, "azel", TT_S, state)
    assert ratio.tolist() == [[1, 1, 2, -2]]
