"""The paper's model, for which the references and the simulations here were made."""

from functools import partial

from wdjax import Model

paper = partial(Model.preset, "Kiman_2022")
PAPER = paper()
PAPER_OPTIONS = ["--preset", "Kiman_2022"]
