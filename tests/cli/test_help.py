"""The text of `--help`, much of which is taken from the docstrings of settings."""

import click
import pytest

from xdarn.cli import COMMANDS, main
from xdarn.cli.setting_flags import first_sentence


@pytest.mark.parametrize(
    "sentence",
    [
        "A factor of 1.5 on the covariance.",
        "Interpolate the weights (Yang et al. 2009).",
        "Interpolate the weights as Yang et al. (2009) do.",
        "Interpolate the weights as in Yang et al.",
        "A vertical coordinate, e.g. NEMO's depth, i.e. a length.",
        "The bound (see Eq. 4. It is exact) on the norm.",
    ],
)
def test_the_first_sentence_is_not_cut_at_an_abbreviation_or_in_brackets(sentence):
    assert first_sentence(f"{sentence} More follows. And more.") == sentence
    assert first_sentence(sentence) == sentence


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_has_help_that_is_not_cut_short(name):
    context = click.Context(main)
    for parameter in main.get_command(context, name).get_params(context):
        if isinstance(parameter, click.Option):
            sentences, _, _ = (parameter.help or "").partition("  [default:")
            assert sentences.endswith("."), parameter.opts
            assert sentences.count("(") == sentences.count(")"), parameter.opts
