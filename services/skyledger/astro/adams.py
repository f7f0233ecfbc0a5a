"""The weights of the summed Adams method.

With f the change of y per step, and S the running sum of f up to the newest of a window of equally
spaced nodes, y at any point is S plus a weighted sum of the f in the window. The weights follow
from the Euler–Maclaurin formula, applied to the polynomial through the window. One set of
polynomials thus gives the predictor, the corrector, the start and the interpolation.
"""

import numpy as np
from numpy.polynomial import Polynomial

from skyledger.model.arrays import Floats

REACH = 4
"""The window runs from this many steps before its centre to as many after.

With 5, the corrector is unstable at the steps that accuracy would allow.
"""
NODES = 2 * REACH + 1

# B₂ₖ/(2k)!, which multiplies the derivative of order 2k - 1.
_EULER_MACLAURIN = 1 / 12, -1 / 720, 1 / 30240, -1 / 1209600


def _weight_polynomials(count: int) -> Floats:
    """For each of the newest `count` nodes, oldest first, its weight in falling powers of the steps
    from the window's centre."""
    nodes = np.arange(-REACH, REACH + 1.0)[-count:]
    rows = []
    for node in nodes:
        basis = Polynomial.fromroots(nodes[nodes != node]) / np.prod(node - nodes[nodes != node])
        ends = sum(b * basis.deriv(2 * k + 1)(REACH) for k, b in enumerate(_EULER_MACLAURIN))
        integral = basis.integ()
        rows.append((integral - integral(REACH) - 0.5 * basis(REACH) - ends).coef[::-1])
    return np.array(rows)


WEIGHT_POLYNOMIALS = _weight_polynomials(NODES)


def _weights(steps: float, polynomials: Floats = WEIGHT_POLYNOMIALS) -> Floats:
    return np.array([np.polyval(row, steps) for row in polynomials])


PREDICTOR = _weights(REACH + 1)
# Like the predictor, the corrector is applied before the window moves on, so the node that is
# about to be dropped gets no weight, and the new one has a weight of its own.
CORRECTOR = np.concatenate([[0.0], _weights(REACH)[:-1]])
NEW_NODE_WEIGHT = float(1.0 + _weights(REACH)[-1])
AT_CENTRE = _weights(0)
FROM_CENTRE = np.array([_weights(steps) - AT_CENTRE for steps in range(-REACH, REACH + 1)])
"""Row j gives y at node j less y at the centre."""

SHORT_NODES = 5
SHORT_CORRECTOR = _weights(REACH, _weight_polynomials(SHORT_NODES))[::-1] + np.eye(SHORT_NODES)[0]
"""A corrector of order 6, the new node first. It is far truer than the partials' force model."""
