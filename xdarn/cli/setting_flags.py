"""Making a flag from a setting of a filter, an operator or a smoother.

A "setting" is a field of such a class that is declared as in `settings/declaration.py`. Its "kind" says how
its value is written on the command line, and its entry in the class's docstring gives the help.
"""

from __future__ import annotations

import re
from typing import Any

import click

from xdarn.cli.options import flag_of
from xdarn.errors import InputError
from xdarn.settings.declaration import declared_settings, docstring_entries

#: A full stop with more text after it.
_FULL_STOP = re.compile(r"\.(?= )")
#: Text that ends in an abbreviation which never ends a sentence.
_ENDS_IN_ABBREVIATION = re.compile(r"\b(e\.g|i\.e|cf|vs|eqs?|figs?)\.$", re.IGNORECASE)
#: Text that ends in an abbreviation which may end a sentence, as it does if a capital letter follows.
_ENDS_IN_FINAL_ABBREVIATION = re.compile(r"\b(et al|etc)\.$")


def setting_option(owner: type, name: str, extra_help: str = "") -> click.Option:
    """Return the flag for the setting `name` of the class `owner`.

    Its help is the first sentence of the setting's entry in the docstring, followed by `extra_help`.
    """
    field = declared_settings(owner)[name]
    _, _, description = (
        docstring_entries(owner).get(name, "").partition("\n")
    )  # the first line is "name : type"
    on_one_line = " ".join(description.replace("`", "").split())
    help_text = first_sentence(on_one_line) + extra_help

    spelling = flag_of(name)
    if field.default is True:
        spelling += f"/--no-{name}"

    # Every default is None, so that a flag which was not given can be told from one that was.
    kind = field.metadata["kind"]
    if not kind.metavar:
        return click.Option([spelling, name], default=None, help=help_text, is_flag=True)
    return click.Option(
        [spelling, name], default=None, help=help_text, metavar=kind.metavar, multiple=kind.repeated
    )


def first_sentence(text: str) -> str:
    """Return the first sentence of one line of text. It ends neither in brackets nor at an abbreviation."""
    for full_stop in _FULL_STOP.finditer(text):
        sentence = text[: full_stop.end()]
        rest = text[full_stop.end() :].lstrip()

        is_in_brackets = sentence.count("(") > sentence.count(")")
        if is_in_brackets or _ENDS_IN_ABBREVIATION.search(sentence):
            continue
        if _ENDS_IN_FINAL_ABBREVIATION.search(sentence) and not rest[:1].isupper():
            continue
        return sentence
    return text


def parse_setting(owner: type, name: str, text: Any) -> Any:
    """Return the value of a setting from the text after its flag, or the texts if the flag was repeated."""
    kind = declared_settings(owner)[name].metadata["kind"]
    try:
        return kind.parse(text)
    except InputError as error:
        as_typed = text if isinstance(text, str) else " ".join(text)
        raise InputError(f"{flag_of(name)} {as_typed}: {error}") from None
