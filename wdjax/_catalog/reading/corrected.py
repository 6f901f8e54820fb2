"""The rows that have the correction for cool atmospheres already."""

import numpy as np

from wdjax._catalog.reading.measuring import Measurer
from wdjax._catalog.reading.remarks import says_corrected

_WARMEST = 6000.0  # K; the correction changes no warmer star


def corrected_rows(reader: Measurer, found: dict[str, np.ndarray]) -> np.ndarray | None:
    """Return 1 for each row with a corrected Teff, or None if no cool star has one."""
    if "teff" not in found or not (found["teff"][:, 0] < _WARMEST).any():
        return None
    is_cool = found["teff"][:, 0] < _WARMEST
    lacks_logg = np.isnan(found["logg"][:, 0]) if "logg" in found else True
    has_mass = "mass" in found and (is_cool & lacks_logg & np.isfinite(found["mass"][:, 0])).any()
    roles = ["teff", "logg", "mass"] if has_mass else ["teff", "logg"]
    names = [name for role in roles for name in reader.chosen.get(role, ())]
    corrected = [name for name in names if says_corrected(reader.table[name])]
    plain = [name for name in names if name not in corrected]
    if not corrected or (plain and not reader.options.model.correct_cool):
        return None
    if plain:
        raise ValueError(
            f"Column {corrected[0]!r} says that it is corrected and {plain[0]!r} does not, so it "
            "is unclear which has the correction for cool atmospheres; name like columns with "
            "--column, or add --no-correct-cool (correct_cool=False) if both have it."
        )
    reader.notices.append(
        f"{' and '.join(corrected)} say that they are corrected, so stars below 6,000 K are not "
        "corrected again. If that is another correction, rename them."
    )
    return np.where(np.isfinite(found["teff"][:, 0]), 1.0, np.nan)
