"""The built-in models by the names that the command and TOML files use."""

from xdarn.models.base import SteppedModel
from xdarn.models.kuramoto import KuramotoSivashinsky
from xdarn.models.lorenz import Lorenz63, Lorenz96, Lorenz96TwoScale

MODELS: dict[str, type[SteppedModel]] = {
    "lorenz63": Lorenz63,
    "lorenz96": Lorenz96,
    "lorenz96-two-scale": Lorenz96TwoScale,
    "kuramoto-sivashinsky": KuramotoSivashinsky,
}
