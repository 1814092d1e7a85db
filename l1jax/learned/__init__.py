"""Solvers unrolled into networks of a few layers, and their training."""

from l1jax.learned.filters import FilterNet
from l1jax.learned.lamp import LAMP
from l1jax.learned.lista import ALISTA, LISTA, LISTACPSS
from l1jax.learned.lvamp import LVAMP
from l1jax.learned.network import Network
from l1jax.learned.saving import load, save
from l1jax.learned.training import TrainingLog, train
from l1jax.learned.unrolled import Unrolled

__all__ = [
    "ALISTA",
    "LAMP",
    "LISTA",
    "LISTACPSS",
    "LVAMP",
    "FilterNet",
    "Network",
    "TrainingLog",
    "Unrolled",
    "load",
    "save",
    "train",
]
