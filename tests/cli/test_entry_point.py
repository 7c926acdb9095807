"""The command as its script starts it."""

import io
import runpy
import signal
import sys

import pytest

import cbp_bayes as cb
from tests.cli.running import run


def test_the_module_prints_the_version_and_prepares_the_process(monkeypatch):
    handlers = {}
    stdout = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    monkeypatch.setattr(sys, "argv", ["cbp-bayes", "--version"])
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # Typer replaces it.
    monkeypatch.setattr(sys, "stdout", stdout)
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_module("cbp_bayes", run_name="__main__")
    print("Łeba")
    assert stdout.buffer.getvalue().decode().splitlines() == [f"cbp-bayes {cb.__version__}", "?eba"]
    with pytest.raises(SystemExit, match=r"^143$"):
        handlers[signal.SIGTERM](signal.SIGTERM, None)


def test_the_demo_writes_its_data_or_its_estimates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Leave out --out." in run("demo --table a.csv --out b.csv", 2).stderr
    assert not list(tmp_path.iterdir())
