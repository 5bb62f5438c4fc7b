"""The result classes, under the path that release 0.1.0 gave them."""

from trialkit.analysis.results.result import AnalysisResult, Result, SurvivalResult

__all__ = ["AnalysisResult", "Result", "SurvivalResult"]
