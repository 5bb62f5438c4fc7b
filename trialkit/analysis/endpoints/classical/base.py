"""What every classical analysis declares."""

from typing import ClassVar

from trialkit.analysis.endpoints.protocol import ENDPOINTS, Endpoint


class Classical(Endpoint):
    """An endpoint that names its own method, and so takes no adjuster."""

    __slots__ = ()

    refuses: ClassVar[tuple[str, ...]] = ("adjuster", "allocation")
    needs_every_arm: ClassVar[bool] = False

    def name_in_study(self, adjuster: str) -> str:
        name = ENDPOINTS.name_of(self) or type(self).__name__
        return name if adjuster == "unadjusted" else f"{name} with covariates"
