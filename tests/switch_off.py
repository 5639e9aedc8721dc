"""Switch off each safeguard in turn, and check that a test then fails.

Usage: python -m tests.switch_off [part of a constant's name ...]

`safeguards.toml` lists each constant, the value that switches it off, and its test.
"""

import importlib
import os
import pathlib
import sys
import tomllib

import pytest

HERE = pathlib.Path(__file__).parent


def safeguards():
    """(module, constant, value, test) for each."""
    table = tomllib.loads((HERE / "safeguards.toml").read_text("utf-8"))
    return [
        (importlib.import_module(f"jaxfsn.{module}"), name, value, test)
        for module, constants in table.items()
        for name, (value, test) in constants.items()
    ]


def fails_without(module, name, value, test):
    """In a child process, as compiled code would keep the constant's old value."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == pytest.ExitCode.TESTS_FAILED
    original = getattr(module, name)
    for loaded in [m for key, m in sys.modules.items() if key.startswith("jaxfsn")]:
        if getattr(loaded, name, None) is original:  # it may have been imported by name
            setattr(loaded, name, value)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    os._exit(pytest.main([str(HERE / test), "-x", "--tb=no", "--timeout=60"]))


def main(parts):
    importlib.import_module("tests.conftest")  # it must set up NumPy and JAX before they load
    unnoticed = 0
    for module, name, value, test in safeguards():
        label = f"{module.__name__}.{name}"
        if not parts or any(part in label for part in parts):
            fails = fails_without(module, name, value, test)
            unnoticed += not fails
            print("fails without" if fails else "PASSES WITHOUT", label, flush=True)
    return unnoticed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
