"""Monte Carlo experiments: a pure function of a key and a design, replicated on all devices or on a cluster."""

from qbjax.montecarlo._designs import PerReplication
from qbjax.montecarlo._experiment import Experiment
from qbjax.montecarlo._program import replication_key
from qbjax.montecarlo._runner import load, run, sweep

__all__ = ["Experiment", "PerReplication", "load", "replication_key", "run", "sweep"]
