import pytest


@pytest.fixture
def no_plots(monkeypatch):
    """Pages without their plots, which take most of the time."""
    monkeypatch.setattr("cbp_bayes.report.html.page._ALL_PLOTS", 0)
    monkeypatch.setattr("cbp_bayes.report.html.page._MAIN_PLOT", 0)
