"""Finding the files that a command's arguments name.

A run records digests of these files, so that it refuses to resume after an external model has been edited.
"""

from __future__ import annotations

import ast
import glob
import os
import shlex
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path


def named_files(arguments: Sequence[str]) -> list[str]:
    """Return the paths that `arguments` name, each once. Not all of them need exist.

    They are absolute paths, programs on the PATH, the Python module after `-m`, and the modules beside any
    Python script that it imports. Relative paths are left out: one can only mean something in the working
    folder, which holds copies of files that are known already.
    """
    words = list(arguments)
    for argument in arguments:
        with suppress(ValueError):
            words += split_command(argument)  # an argument may be a whole command, as after `sh -c`

    paths = []
    previous_word = ""
    for word in words:
        paths += _paths_in_word(word)
        if previous_word == "-m":
            paths += _main_module_files(word)
        previous_word = word

    # The list grows as it is read, so that the imports of imported modules are followed too.
    for path in paths:
        if path.endswith(".py"):
            for module in _imported_neighbours(Path(path)):
                if module not in paths:
                    paths.append(module)
    return list(dict.fromkeys(paths))


def _paths_in_word(word: str) -> list[str]:
    """Return the absolute path in `/path` or `--option=/path`, or the program that a bare word names."""
    paths = []
    _, _, option_value = word.partition("=")
    for path in (word, option_value):
        if os.path.isabs(path):
            for_any_member = glob.escape(path).replace("{member}", "*")
            paths += [path, *sorted(glob.glob(for_any_member))]

    if os.sep not in word:
        program = shutil.which(word)  # as after `mpirun`
        if program:
            paths.append(program)
    return paths


def _main_module_files(module: str) -> list[str]:
    """Return the sources on the PYTHONPATH that `python -m module` would run first."""
    files: list[str] = []
    for folder in os.environ.get("PYTHONPATH", "").split(os.pathsep):
        if os.path.isabs(folder):
            files += _module_files(Path(folder), f"{module}.__main__")
    return files


def _imported_neighbours(script: Path) -> Iterator[str]:
    """Yield the sources in a script's own folder that it imports; none if it cannot be read or parsed."""
    with suppress(OSError, SyntaxError, ValueError):
        for node in ast.walk(ast.parse(script.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                package = getattr(node, "module", None) or ""
                for alias in node.names:
                    yield from _module_files(script.parent, f"{package}.{alias.name}")


def _module_files(folder: Path, dotted_name: str) -> Iterator[str]:
    """Yield the sources under `folder` that importing a dotted name would run."""
    path = folder
    for name in dotted_name.split("."):
        if not name.isidentifier():
            continue
        path /= name
        for source in (path.with_suffix(".py"), path / "__init__.py"):
            if source.is_file():
                yield str(source)


def split_command(command: str) -> list[str]:
    """Return the words of a command line. On Windows a backslash is part of a path, and escapes nothing."""
    if os.name != "nt":
        return shlex.split(command)
    words = shlex.shlex(command, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    words.escape = ""
    return list(words)
