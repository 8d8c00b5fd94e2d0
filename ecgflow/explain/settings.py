"""The config's `explain` section."""

from typing import Any

from ecgflow.errors import require_positive
from ecgflow.utils.components import Component

DEFAULT_EXPLAINER = "shap"


class ExplainSettings:
    """Explains the network's decisions on test windows."""

    def __init__(
        self,
        explainer: str | None = DEFAULT_EXPLAINER,
        explainer_options: dict[str, Any] | None = None,
        windows_per_class: int = 10,
        background: int = 64,
    ) -> None:
        """
        Args:
            explainer: A registered explainer. With null, `fit` explains nothing.
            explainer_options: That explainer's options.
            windows_per_class: Test windows to explain, shared among a class's subjects.
            background: Training windows to compare them with. The run keeps these.
        """
        require_positive(
            **{"explain.windows_per_class": windows_per_class, "explain.background": background}
        )
        self.component: Component | None = None
        if explainer not in (None, "none"):
            self.component = Component.resolve("explainer", str(explainer), explainer_options)
        self.windows_per_class, self.background = windows_per_class, background

    def to_entry(self) -> dict[str, Any]:
        return {
            "explainer": self.component.name if self.component else None,
            "explainer_options": self.component.options if self.component else {},
            "windows_per_class": self.windows_per_class,
            "background": self.background,
        }
