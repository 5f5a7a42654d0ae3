"""Around a line of sensors J has a curved valley, which a fit follows poorly. It may be flat over an arc."""

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.unknowns import Fit
from .matching import matched

# Places whose gains differ by less than this fit alike. It is a likelihood ratio of about a hundred.
ALIKE = 10.0


def arc(catalogue: Catalogue, fit: Fit) -> list[Fit]:
    """The best fits of one of the sources along its ring. The source itself is first, if it is among them."""
    medium = catalogue.forward.medium
    if not medium.in_line or fit.shot or fit.located is not None:
        return [fit]
    ring = medium.symmetric(fit.position)
    if not len(ring) or medium.blind(catalogue.forward.calibration.polarity != 0):
        return [fit]
    distances = np.linalg.norm(ring - fit.position, axis=1)
    with catalogue.lacking([fit]):
        fits, gains = [fit], [catalogue.fitted(fit._replace(remainder=None), moving=False).gain]
        for side in np.arange(len(ring)), np.arange(len(ring))[::-1]:
            for row in side:
                # The far side is a rival place, and no part of this one's error.
                if distances[row] > distances.max() / 2:
                    break
                other = catalogue.fitted(matched(catalogue, ring[row], fit.time), moving=False)
                if other.gain < max(gains) - ALIKE:
                    break
                fits.append(other._replace(probability=fit.probability))
                gains.append(other.gain)
    return [other for other, gain in zip(fits, gains) if gain >= max(gains) - ALIKE]


def centre_on_arcs(catalogue: Catalogue) -> None:
    """Move each event to the middle of its arc, since noise decides which end of that fits best."""
    for fit in catalogue.events:
        fits = arc(catalogue, fit)
        places = np.array([other.position for other in fits])
        middle = fits[np.linalg.norm(places - places[:, None], axis=-1).sum(axis=1).argmin()]
        catalogue.restore([middle if other is fit else other for other in catalogue.fits])
