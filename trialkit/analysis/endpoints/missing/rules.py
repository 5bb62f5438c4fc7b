"""From `missing_outcome` and its options to the endpoint that carries them out."""

from trialkit._registry import options_of
from trialkit.analysis.data.options import KEEPING_RULES
from trialkit.analysis.endpoints.mean import Mean
from trialkit.analysis.endpoints.missing.bounds import RULES, FilledIn
from trialkit.analysis.endpoints.missing.doubly_robust import DoublyRobust
from trialkit.analysis.endpoints.protocol import Endpoint
from trialkit.errors import SpecificationError, option

#: The options that belong to some of the rules, and those rules.
OPTION_RULES = {"auxiliary": ("doubly-robust",), "event_is": tuple(RULES)}


def under_rule(
    endpoint: Endpoint,
    rule: str,
    auxiliary: tuple[str, ...] | None = None,
    event_is: str | None = None,
) -> Endpoint:
    """The endpoint as it is, or one that keeps the patients who have no outcome."""
    for name, value in (("auxiliary", auxiliary), ("event_is", event_is)):
        if value is not None and rule not in OPTION_RULES[name]:
            rules = " or ".join(option("missing_outcome", it) for it in OPTION_RULES[name])
            raise SpecificationError(
                f"{option(name, None)} is used only with {rules}. Set that, or leave it out.",
                option=name,
            )
    if rule not in KEEPING_RULES:
        return endpoint
    if type(endpoint) is not Mean:
        raise SpecificationError(
            f"{option('missing_outcome', rule)} is for the mean of one outcome or the risk of a "
            f"binary one, and not for rates, times or other endpoints. Set "
            f"{option('missing_outcome', 'drop')}.",
            option="missing_outcome",
        )
    if rule not in RULES:
        return DoublyRobust(**options_of(endpoint), auxiliary=auxiliary or ())
    if event_is is None:
        raise SpecificationError(
            f"Is the event a success, such as a cure, or a failure, such as a relapse? Set "
            f"{option('event_is', 'success')} or {option('event_is', 'failure')}.",
            option="event_is",
        )
    return FilledIn(**options_of(endpoint), rule=rule, event_is=event_is)
