"""Figures of results. Each function returns its Matplotlib figure, and none needs a display.

A figure is as wide as a journal's column or page, and `titles=False` leaves out what a caption
would say. Pass `ax` or `axes` to draw into a figure of your own.
"""

from wdjax._plot.cmd import cmd
from wdjax._plot.distributions import luminosity_function
from wdjax._plot.many import catalog, ifmrs, sfh, system
from wdjax._plot.posteriors import corner, posteriors
from wdjax._plot.sed import sed
from wdjax._plot.tracks import tracks

__all__ = ["catalog", "cmd", "corner", "ifmrs", "posteriors", "sed", "sfh", "system", "tracks"]
__all__ += ["luminosity_function"]
