from skyledger.astro.almanac import MOON_KM, look_up


def moon_gcrf_km(tt_s):
    """As the force models read it from the almanac."""
    return look_up(tt_s, MOON_KM, 3)
