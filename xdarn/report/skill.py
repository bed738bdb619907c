"""The findings on whether the analysis is better than its background.

The evidence is how well it predicts observations that it did not see, by cross-validation or because they
were withheld. A twin experiment has its truth as well. A *channel* is one variable of one instrument.
"""

from __future__ import annotations

from collections.abc import Iterator

import xarray as xr

from xdarn.flags import Status
from xdarn.report.channels import ObservedChannel
from xdarn.report.departures import MIN_ROWS, LeftOut, SkillComparison, is_significant
from xdarn.report.findings import Finding, Level, with_noun, with_units

_HARM_ADVICE = 'Try radius="auto" and errors="learnt".'


def cross_validated(channel: ObservedChannel) -> Iterator[Finding]:
    """Yield the skill at the used observations, if there are any."""
    departures = channel.departures
    used = departures.with_status(Status.USED)
    if used.empty:
        return

    comparison = departures.compare(used, "residual")
    if not comparison.observations:
        detail = (
            "The diagnostics hold no cross-validated predictions, as when the filter is a user's own. "
            "Make some observations passive to measure its skill."
        )
        yield Finding("Skill", Level.UNKNOWN, "This analysis cannot be cross-validated.", detail)
        return

    # The neighbours of a row that is left out alone still carry its correlated error, and so predict it.
    is_flattered = channel.has_correlated_errors and departures.left_out is LeftOut.ROW
    remark = departures.remark
    if is_flattered:
        remark += " The errors are correlated, so a smaller figure is no evidence of skill."
    subject = f"In {departures.left_out.value}, observations"
    yield _skill_finding("Skill", subject, comparison, channel.units, remark.strip(), is_flattered)


def withheld(channel: ObservedChannel) -> Iterator[Finding]:
    """Yield the skill at the passive observations, if there are any."""
    departures = channel.departures
    comparison = departures.compare(departures.with_status(Status.PASSIVE), "residual")
    if comparison.observations:
        yield _skill_finding("Withheld skill", "Withheld observations", comparison, channel.units)


def _skill_finding(
    topic: str,
    subject: str,
    comparison: SkillComparison,
    units: str,
    remark: str = "",
    is_flattered: bool = False,
) -> Finding:
    """Return the finding on a comparison. One that `is_flattered` can show harm, but not benefit."""
    headline = f"{subject} {distances(comparison, units)}."
    details = [
        f"These are root mean squares over {with_noun(comparison.observations, 'observation')}.",
        "Both include the observations' own errors.",
        remark,
    ]

    level = Level.UNKNOWN
    if comparison.is_worse:
        level = Level.ALARM
        headline = f"The analysis does harm. {headline}"
        details.append(_HARM_ADVICE)
    elif comparison.is_better and not is_flattered:
        level = Level.GOOD
    elif comparison.observations < MIN_ROWS:
        details.append(f"At least {MIN_ROWS} are needed to tell skill from chance.")
    elif not comparison.is_significant:
        details.append("The difference may be chance.")
    return Finding(topic, level, headline, " ".join(filter(None, details)))


def distances(comparison: SkillComparison, units: str) -> str:
    """Return a phrase such as "lie 0.3 K from the analysis, against 0.5 K from the background"."""
    return (
        f"lie {with_units(comparison.rms, units)} from the analysis, "
        f"against {with_units(comparison.background_rms, units)} from the background"
    )


def moved_away(channel: ObservedChannel) -> Iterator[Finding]:
    """Yield an alarm if the analysis is further than the background from observations that it used."""
    departures = channel.departures
    comparison = departures.compare(departures.with_status(Status.USED), "analysis_departure")
    if comparison.is_worse:
        detail = (
            f"They {distances(comparison, channel.units)}, although they were used. Other observations "
            "outweigh them: look for a bias between instruments, or for errors that are understated."
        )
        yield Finding("Fit", Level.ALARM, "The analysis moved away from these observations.", detail)


def against_truth(diagnostics: xr.Dataset) -> Iterator[Finding]:
    """Yield the skill of a twin experiment, whose errors are known."""
    if "rmse_analysis" not in diagnostics or "rmse_background" not in diagnostics:
        return
    errors = diagnostics[["rmse_background", "rmse_analysis"]].to_dataframe()
    errors = errors.dropna(subset=["rmse_background", "rmse_analysis"])
    if errors.empty:
        return

    before = errors["rmse_background"].to_numpy()
    after = errors["rmse_analysis"].to_numpy()
    comparison = SkillComparison(
        observations=len(errors),
        background_rms=float(before.mean()),
        rms=float(after.mean()),
        is_significant=is_significant(before - after, groupings=[]),
    )
    headline = f"The analyses' error is {comparison.rms:.3g}, and the backgrounds' {before.mean():.3g}."
    detail = f"These are mean RMS errors against the truth, over {with_noun(len(errors), 'cycle')}."
    if comparison.is_worse:
        yield Finding("True error", Level.ALARM, f"The analysis does harm. {headline}", detail)
    else:
        yield Finding("True error", Level.GOOD if comparison.is_better else Level.UNKNOWN, headline, detail)


def no_benefit(on_skill: list[Finding]) -> Iterator[Finding]:
    """Yield a finding for the heading, unless one of those `on_skill` shows either benefit or harm."""
    if not any(finding.level in (Level.GOOD, Level.ALARM) for finding in on_skill):
        yield Finding(
            "Benefit",
            Level.UNKNOWN,
            "There is no evidence that the analysis is better than its background.",
            "No observations that it did not see are shown to be clearly closer to it.",
            denies_benefit=True,
        )
