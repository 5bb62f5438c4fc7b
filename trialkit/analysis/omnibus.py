"""`OmnibusTest`, under the path that release 0.1.0 gave it."""

from trialkit.analysis.inference.omnibus import OmnibusTest

__all__ = ["OmnibusTest"]
