"""Lightning comes as two packages with the same classes, which do not mix."""

import re
from collections.abc import Sequence
from typing import Any

from ecgflow.errors import EcgflowError

_OTHER = re.compile(r"(?<![\w./\\-])lightning\.pytorch((?:\.\w+)*\.[A-Z]\w+)")


def require_our_lightning(configs: Sequence[dict[str, Any]], flags: Sequence[str]) -> None:
    if found := _OTHER.search(str([[config.get("trainer") for config in configs], flags])):
        raise EcgflowError(
            f"Write pytorch_lightning{found[1]} in place of {found[0]}. ecgflow is built on the "
            "package pytorch_lightning, whose Trainer takes no class of the package lightning."
        )
