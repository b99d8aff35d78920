"""For events with places: smoothed backgrounds, residuals, maps, and catalogues for pyCSEP."""

from ._files.csep import write_csep
from ._files.storage.pickling import publish as _publish
from ._verbs.space_time.background import fit_background
from ._verbs.space_time.maps import CountMap, count_map
from ._verbs.space_time.residuals import places, super_thin

__all__ = ["CountMap", "count_map", "fit_background", "places", "super_thin", "write_csep"]

_publish(__name__)
