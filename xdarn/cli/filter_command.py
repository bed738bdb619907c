"""The kind of command that takes the flags of a filter and of an observation operator."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import click


class FilterCommand(click.Command):
    """A command that has the filters' and operators' flags besides its own, and groups them in its help.

    Those flags are added only when they are asked for, since the filters are slow to import. The command must
    declare its own flags first, then `ensemble_options`, and then `observation_options`.
    """

    #: The flags that head the help, by the names of their parameters.
    main_options: tuple[str, ...] = ()

    @cached_property
    def _groups(self) -> dict[str, list[Any]]:
        """Return all the parameters but `--help`, under the heading that each has in the help."""
        from xdarn.cli import filter_options, operator_options

        flags = [parameter.opts[0] for parameter in self.params]
        ensemble_start = flags.index("--member-dim")
        observations_start = flags.index("--obs-variable")
        return {
            "Running": self.params[:ensemble_start],
            **filter_options.options(),
            "Observation operator": operator_options.options(),
            "Reading the ensemble": self.params[ensemble_start:observations_start],
            "Reading observations": self.params[observations_start:],
        }

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        parameters = [parameter for group in self._groups.values() for parameter in group]
        added_by_click = super().get_params(ctx)[len(self.params) :]  # that is, --help
        return parameters + added_by_click

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        by_name = {parameter.name: parameter for parameter in self.get_params(ctx)}
        sections = {"Main options": [by_name[name] for name in self.main_options]}
        listed_already = (*self.main_options, "ensemble")  # the argument is in the line of usage
        for heading, group in self._groups.items():
            sections[heading] = [parameter for parameter in group if parameter.name not in listed_already]

        help_option = self.get_help_option(ctx)
        if help_option is not None:
            sections["Running"].append(help_option)

        for heading, parameters in sections.items():
            records = [parameter.get_help_record(ctx) for parameter in parameters]
            with formatter.section(heading):
                formatter.write_dl([record for record in records if record])
