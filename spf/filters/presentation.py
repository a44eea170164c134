"""How a packaged filter is named, drawn and cited in a report."""

from typing import NamedTuple

# From the colour-blind-safe palettes of Okabe and Ito, and of Tol. No palette tells twenty lines
# apart, so a colour is shared only by filters that seldom meet, and never with its marker.
BLUE = "#0072B2"
SKY = "#56B4E9"
GREEN = "#009E73"
ORANGE = "#E69F00"
RED = "#D55E00"
PINK = "#CC79A7"
INDIGO = "#332288"
WINE = "#882255"
OLIVE = "#999933"
GREY = "#888888"
BLACK = "#000000"
TEAL = "#44AA99"

SERVADIO_2024 = (
    "S. Servadio, Likelihood scouting via map inversion for a posterior-sampled particle filter, "
    "arXiv:2408.10454, 2024."
)
ARULAMPALAM_2002 = (
    "M. S. Arulampalam, S. Maskell, N. Gordon and T. Clapp, A tutorial on particle filters for "
    "online nonlinear/non-Gaussian Bayesian tracking, IEEE Transactions on Signal Processing "
    "50(2), 2002."
)
JAZWINSKI_1970 = "A. H. Jazwinski, Stochastic Processes and Filtering Theory, Academic Press, 1970."
SPF = (
    "The spf developers, spf: the Scout Particle Filter and a Monte Carlo pipeline that compares "
    "filters, software."
)


class Presentation(NamedTuple):
    """A filter's label, its line in matplotlib's terms, and the source that a report cites."""

    label: str
    colour: str
    marker: str
    dashes: str
    source: str
