"""The names of shadow prices: ``layer.kind[label]``, where the layer and the label may be absent.

Users choose layers and labels, which may hold dots and brackets. So only the kind is looked for.
"""

import re
from typing import Any

LIMITS_BY_INSTITUTION = ("lower", "upper", "ShareOfFund", "OwnLoss", "OwnGain", "ExpectedPayout")
_LABELLED = "|".join([*LIMITS_BY_INSTITUTION, "acceptance", "constraints"])
_NAMES = (
    re.compile(rf"(?:(.+?)\.)??({_LABELLED})\[(.*)\]", re.DOTALL),
    re.compile(r"(?:(.+)\.)?(size|constraints)()", re.DOTALL),
)


def limit_parts(name: Any) -> tuple[str, str, str]:
    """Return the layer, the kind and the label in a name. Any other name is all kind."""
    for pattern in _NAMES:
        if found := pattern.fullmatch(str(name)):
            layer, kind, label = found.groups("")
            return layer, kind, label
    return "", str(name), ""
