"""The settings of filters, operators and runs: how they are declared, checked, recorded and compared.

A setting is declared once, as a field of a frozen dataclass (`declaration`) with a kind of value (`kinds`).
Its check, its TOML key, its command-line flag and its help text all follow from that.

A run records its settings (`fingerprint`), down to the code and files behind a user's model (`dependencies`).
Its output `folder` resumes only under the same ones (`comparison`).
"""

from xdarn.settings.declaration import Settings, setting, settings
from xdarn.settings.fingerprint import describe
from xdarn.settings.kinds import is_number

__all__ = ["Settings", "describe", "is_number", "setting", "settings"]
