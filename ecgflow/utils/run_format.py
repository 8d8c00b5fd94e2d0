"""The number of the run format, which each of its JSON files holds."""

import json
import operator
from pathlib import Path
from typing import Any

from ecgflow.errors import EcgflowError, require_known_format

# 2 added regression, segmentation and parents. A run of format 1 is one of 2 that has none of them.
# 3 stores the heads of trees as arrays. Their skops files of earlier formats are still read.
FORMAT = 3


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        found = operator.index(content["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise EcgflowError(f"{path} is damaged: {type(error).__name__}: {error}") from None
    require_known_format(path, found, FORMAT)
    return content
