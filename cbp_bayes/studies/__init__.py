"""Simulation studies: any scenario against any methods, on common random numbers."""

from cbp_bayes.studies.catalogue import STUDIES as _STUDIES
from cbp_bayes.studies.catalogue.diagnostics import false_alarms
from cbp_bayes.studies.running import run
from cbp_bayes.studies.scenarios.simulated import sampling_from
from cbp_bayes.studies.views import plot, table

#: The built-in studies, each with a line on what it shows.
NAMES = {name: study.title for name, study in _STUDIES.items()}

__all__ = ["NAMES", "false_alarms", "plot", "run", "sampling_from", "table"]
