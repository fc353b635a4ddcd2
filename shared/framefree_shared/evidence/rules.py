"""The rules by which counts are judged, where they differ between releases.

A record must verify with the verdict that was signed, so a rule is never changed in place. It gets
a field here, whose default is the present rule, and `Terms.rules` says which runs follow it.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Rules:
    """One field for each way in which some signed runs are judged otherwise than new ones."""

    # A device error raises a rare event's probability by little. If not, by the same as any other.
    bounds_errors_by_event: bool = True
    # A detector ratio that nobody has declared is an unknown constant of the test.
    allows_unknown_ratios: bool = True
    # A part of alpha covers a balancing of the detectors that misses its aim.
    reserves_alpha_for_balancing: bool = True
    # The best detector ratio of a run that skips the balancing on benches with clocks.
    best_unbalanced_ratio: float = 1.0
    counts_double_clicks: bool = True
    # A sum of squares passes only together with a quantum state that fits each pair's counts.
    sum_needs_fit: bool = True
    # A sum above that of every quantum state shows a broken apparatus.
    rejects_impossible_sum: bool = True
    # A bet takes all pairs of a time that its wager fixed. If not, it takes the first that come.
    bets_fix_their_time: bool = True
    # The strategy's name is only a label. If not, it implies the criterion and the balancing.
    terms_are_explicit: bool = True
    warns_of_empty_settings: bool = True
    # A report may add the figures for a paper to a run that did not ask for them.
    allows_later_figures: bool = True
    # A state fits if a χ² test accepts it. If not, it fits unless the verdict's test excludes it.
    fits_by_chi_squared: bool = True
    # The range of an unknown detector ratio is widened around the value that the counts call for.
    widens_ratio_range: bool = True
    # Under `squares`, the forecaster is charged for not knowing the parities of double clicks.
    charges_forecast_for_doubles: bool = True


PRESENT_RULES = Rules()
# What changes in a run without the protocol feature "guards".
WITHOUT_GUARDS = {
    "fits_by_chi_squared": False,
    "widens_ratio_range": False,
    "charges_forecast_for_doubles": False,
}
RULES_OF_PROTOCOLS_1_AND_2 = Rules(
    bounds_errors_by_event=False,
    allows_unknown_ratios=False,
    reserves_alpha_for_balancing=False,
    best_unbalanced_ratio=0.8,
    counts_double_clicks=False,
    sum_needs_fit=False,
    rejects_impossible_sum=False,
    bets_fix_their_time=False,
    terms_are_explicit=False,
    warns_of_empty_settings=False,
    allows_later_figures=False,
    **WITHOUT_GUARDS,
)
