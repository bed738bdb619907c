"""A changed model never gets an old run back, and an unchanged one does."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from functools import partial

import pytest
from experiment_cases import assert_same_bits, ensemble, linear, observations

import xdarn
from xdarn import ETKF, InputError, XdarnWarning
from xdarn.models import ExternalModel, Lorenz96, ModelError
from xdarn.models.named_files import named_files
from xdarn.settings import describe
from xdarn.settings.comparison import differences
from xdarn.settings.dependencies import noting_self_changes

#: Each number from 101 on is something that the model depends on in another way.
SOURCE = """
import collections, dataclasses, enum, functools, logging, threading, types
from concurrent.futures import ThreadPoolExecutor
import numba, numpy as np, pandas as pd, scipy.interpolate, xarray as xr
import physics_of_test as physics
from numpy import sin as wave
from xdarn.models import Lorenz96

RATE, TABLE, UNUSED = 101, {"a": [102], "names": {"x", "y", "z"}}, 999
Pair = collections.namedtuple("Pair", "a b")

def helper(x, by=103):
    return helper(x - 1) if x else by * 104 * wave(x)

@numba.njit
def compiled(x): return x + 105

@functools.lru_cache
def cached(): return 106

class Scheme(enum.Enum):
    EULER = 107

class Slotted:
    __slots__ = ("value",)
    def __init__(self, value): self.value = value

@dataclasses.dataclass
class Base:
    field: float
    constant = 108
    @property
    def derived(self): return 109
    @staticmethod
    def fixed(): return 110

class Model(Base):
    def __call__(self, state, start, stop):
        import late_of_test
        return [RATE * helper(x) for x in TABLE], compiled, cached, physics.drag(111)

def closed(value):
    return lambda: value

model = Model(112)
model.parts = [
    np.r_[np.zeros(5000), 113, np.zeros(5000)], pd.DataFrame({"a": [0] * 500 + [114] + [0] * 500}),
    xr.DataArray([115]), np.random.default_rng(116), scipy.interpolate.CubicSpline([0, 1], [0, 117]),
    functools.partial(helper, by=118), closed(119), Slotted(120), Pair(121, 0), Scheme.EULER,
    types.SimpleNamespace(a=122), Base(123), Slotted(124).__init__, np.ma.array([125], mask=[0]),
    Lorenz96(forcing=126), "text 127", np.vectorize(closed(128)), collections.deque([129]), model,
    threading.Lock(), logging.getLogger("model"), ThreadPoolExecutor(), object(), "{folder}/table.txt",
]
"""
FILES = {
    "model.py": SOURCE,
    "physics_of_test.py": "DRAG = 130\ndef drag(x): return DRAG * x * 131\ndef unused(): return 999\n",
    "late_of_test.py": "VALUE = 132",
    "table.txt": "133",
}


@pytest.fixture
def record(tmp_path, monkeypatch):
    """A function that returns what a run records of the model, after one replacement in all its files."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def record(old="", new=""):
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace(old, new).replace("{folder}", tmp_path.as_posix()))
        sys.modules.pop("physics_of_test", None)
        return describe({"model": runpy.run_path(str(tmp_path / "model.py"), run_name="__main__")["model"]})

    return record


def test_every_dependency_counts_and_nothing_else(record):
    first = record()
    changes = [(str(number), "777") for number in range(101, 134)] + [("sin as", "cos as")]
    unnoticed = [old for old, new in changes if not list(differences(first, record(old, new)))]
    assert unnoticed == []
    assert record() == record("999", "998") == record("def helper", "# a remark\ndef helper") == first
    assert [text for text, _ in differences(first, record("101", "7"))] == [
        "RATE in model was 101 and is now 7"
    ]
    assert "text 127" not in json.dumps(first)


def test_the_record_is_the_same_in_another_process(record, tmp_path):
    first = record()
    with (tmp_path / "model.py").open("a") as file:
        file.write("import json, xdarn.settings as s; print(json.dumps(s.describe({'model': model})))")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, tmp_path / "model.py"], env=environment)
    assert json.loads(printed) == first


def test_records_of_release_1_still_match():
    assert describe(Lorenz96()) == {"name": "Lorenz96", "size": 40, "forcing": 8.0, "step": 0.05}
    for function, kinds in ((lambda state, *_: state, []), (linear, ["unrecorded"])):
        now = describe(function)
        assert [kind for _, kind in differences(now["outline"], now)] == kinds


class Counting:
    """A model that changes itself as it runs, by counting its calls."""

    def __init__(self, rate):
        self.rate = rate
        self.calls = 0

    def __call__(self, state, start, stop):
        self.calls += 1
        return state * self.rate


@pytest.mark.parametrize("method", [False, True])
def test_what_a_model_changes_in_itself_is_no_change_of_model(method, tmp_path):
    counting = Counting(0.9)
    model = counting.__call__ if method else counting
    cycle = partial(xdarn.cycle, ETKF(), model, ensemble(), observations([1, 2]), output=tmp_path)
    with noting_self_changes(model):
        first = cycle()
    assert_same_bits(cycle(), first)
    assert counting.calls == 2
    counting.rate = 0.5
    with pytest.raises(InputError, match=r"settings: rate in model\S* was 0\.9 and is now 0\.5\. "):
        cycle()


needs_shell = pytest.mark.skipif(shutil.which("sh") is None, reason="the stand-in programs are shell scripts")


@needs_shell
def test_an_edit_to_any_file_of_a_program_is_refused_but_its_own_log_is_not(tmp_path):
    names = ["program", "namelist", "data/table", "named", "option", "member_1", "in_shell"]
    (tmp_path / "data").mkdir()
    for name in [*names, "calls"]:
        (tmp_path / name).write_text('#!/bin/sh\necho run >> "$1"; cp input.nc output.nc\n')
    (tmp_path / "program").chmod(0o755)
    words = [tmp_path / name for name in ("program", "calls", "named", "member_{member}")]
    words += [f"--in={tmp_path}/option", f"cat '{tmp_path}/in_shell' > x"]
    model = ExternalModel(words, files=[tmp_path / "namelist", tmp_path / "data"], folder=tmp_path / "work")
    cycle = partial(xdarn.cycle, ETKF(), model, ensemble(2), observations([1]), output=tmp_path / "out")
    first = cycle()
    for name in names:
        text = (tmp_path / name).read_text()
        (tmp_path / name).write_text(text + "# edited")
        with pytest.raises(InputError, match=f"{name.split('/')[0]} of model has changed"):
            cycle()
        (tmp_path / name).write_text(text)
    assert_same_bits(cycle(), first)


@needs_shell
def test_a_program_that_failed_may_be_mended_and_the_run_says_so(tmp_path):
    script = tmp_path / "model.sh"
    script.write_text('[ "$1" = 1 ] && cp input.nc output.nc')
    model = ExternalModel(["sh", script, "{stop}"], folder=tmp_path / "work")
    cycle = partial(xdarn.cycle, ETKF(), model, ensemble(2), observations([1, 2]), output=tmp_path / "out")
    with pytest.raises(ModelError):
        cycle()
    script.write_text('[ "$1" = 2 ] && cp input.nc output.nc')
    for _ in ("resumed", "returned"):
        with pytest.warns(XdarnWarning, match=r"since a failure of the model, the file .*model\.sh"):
            assert cycle().mean.sizes["time"] == 2
    script.write_text("cp input.nc output.nc")
    with pytest.raises(InputError, match=r"model\.sh of model has changed"):
        cycle()


@needs_shell
def test_a_launched_program_and_a_scripts_own_modules_are_named(tmp_path, monkeypatch):
    texts = {
        "main.py": "import numpy, drag",
        "drag.py": "from heat import flux",
        "heat/flux.py": "import main",
    }
    (tmp_path / "heat").mkdir()
    for name, text in {**texts, "unused.py": ""}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    for words in ([str(tmp_path / "main.py")], ["-m", "main"]):
        assert named_files(words) == [str(tmp_path / name) for name in texts]
    assert named_files(["-n", "4", "cp"]) == [shutil.which("cp")]


def test_a_moving_mask_changes_the_forecast_and_so_the_run(tmp_path):
    def cycle(**options):
        model = ExternalModel(["cp", "{input}", "{output}"], folder=tmp_path / "work", **options)
        return xdarn.cycle(ETKF(), model, ensemble(2), observations([1]), output=tmp_path / "out")

    assert_same_bits(cycle(), cycle(timeout=9))
    with pytest.raises(InputError, match="moving_mask"):
        cycle(moving_mask=["u"])
