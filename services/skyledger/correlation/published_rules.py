"""The published rules that weigh one tracklet's candidates at a time: MHF and multi-frame."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress

import numpy as np
from scipy.special import softmax

from skyledger.correlation.multiframe import association_weights, multi_frame_statistic
from skyledger.correlation.tracks import Track, extend
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.estimation.gaussians import chi_squared_gate
from skyledger.model.arrays import Floats
from skyledger.model.catalogue import Calibration
from skyledger.model.sensor import Sensor
from skyledger.model.settings.correlation import CorrelationSettings
from skyledger.model.tracklet import Tracklet
from skyledger.observations.residuals import pack


def mhf_weights(orbit_filter: Filter, rivals: Sequence[Sequence[Track]]) -> list[Floats]:
    """The multiple hypothesis filter (MHF) of Rodriguez Fernandez (2019), for each tracklet.

    The likelihoods before the update (eq. 14) are multiplied by those after it (eq. 15).
    That uses the tracklet twice, so these weights are surer than they should be.
    """
    again = iter(extend(orbit_filter, [(t, t) for tracks in rivals for t in tracks]))
    weights = []
    for tracks in rivals:
        before = np.array([track.log_ratio for track in tracks])
        after = np.array([next(again).log_ratio for _ in tracks])
        weights.append(softmax(before + np.nan_to_num(after, nan=-np.inf)))
    return weights


class FrameTest:
    """Harris's multi-frame test, on the raw observations of tracklets that several objects fit."""

    def __init__(
        self,
        fetch: Callable[[Sequence[str]], Mapping[str, Tracklet]],
        sensors: Mapping[str, Sensor],
        calibrations: Mapping[str, Calibration],
        settings: CorrelationSettings,
    ) -> None:
        self._fetch = fetch
        self._sensors = sensors
        self._calibrations = calibrations
        self._settings = settings

    def refused(self, rivals: Sequence[Sequence[Track]]) -> list[Track]:
        """The candidates that fail, of those tracklets for which some other one passes.

        If all fail, the fault is the tracklet's. The test takes a covariance at its word, so it
        spares any candidate whose likeliest mode is a burn or other rough motion.
        """
        miss = self._settings.gate_miss_probability
        refused = []
        for tracks, results in zip(rivals, self._statistics(rivals), strict=True):
            failed = [*compress(tracks, (tau > chi_squared_gate(n, miss) for tau, n in results))]
            if len(failed) < len(tracks):
                refused += [t for t in failed if t.posteriors.behaviour(t.row) == "quiet"]
        return refused

    def weights(self, rivals: Sequence[Sequence[Track]]) -> list[Floats]:
        """For each tracklet's candidates, Harris's eq. 13."""
        return [
            association_weights([tau for tau, _ in results], results[0][1])
            for results in self._statistics(rivals)
        ]

    def _statistics(self, rivals: Sequence[Sequence[Track]]) -> Iterator[list[tuple[float, int]]]:
        raw = self._fetch([tracks[0].tracklet.tracklet_id for tracks in rivals])
        for tracks in rivals:
            compressed = tracks[0].tracklet
            systematic = pack([compressed]).systematic[0]
            predicted = [track.posteriors.predictions.estimate(track.row) for track in tracks]
            yield [
                multi_frame_statistic(
                    raw[compressed.tracklet_id],
                    self._sensors[compressed.sensor_id],
                    estimate,
                    self._settings.multi_frame,
                    systematic,
                    self._calibrations.get(compressed.sensor_id),
                )
                for estimate in predicted
            ]
