# The public names. `__init__.py` imports each on first use, and type checkers read them here.

from . import differentiable as differentiable
from . import models as models
from . import series as series
from ._bifurcation.atlas import atlas as atlas
from ._bifurcation.branch import Branch as Branch
from ._bifurcation.cascade import cascade as cascade
from ._bifurcation.connection_search import connections as connections
from ._bifurcation.connections.manifolds import manifolds as manifolds
from ._bifurcation.connections.plane import phase_plane as phase_plane
from ._bifurcation.cycle import cycle as cycle
from ._bifurcation.equilibria.find import equilibria as equilibria
from ._bifurcation.equilibria.find import equilibrium as equilibrium
from ._bifurcation.equilibria.stability import stability as stability
from ._bifurcation.follow import follow as follow
from ._bifurcation.normal_form import normal_form as normal_form
from ._bifurcation.periodic.orbits import periodic_orbits as periodic_orbits
from ._bifurcation.results.point import Point as Point
from ._bifurcation.surfaces import surfaces as surfaces
from ._dynamics.basins.basins import basins as basins
from ._dynamics.events.averages import averages as averages
from ._dynamics.events.derive import derive as derive
from ._dynamics.events.find import peaks as peaks
from ._dynamics.events.find import section as section
from ._dynamics.events.find import strobe as strobe
from ._dynamics.lyapunov.spectra import lyapunov as lyapunov
from ._dynamics.lyapunov.spectra import regimes as regimes
from ._dynamics.simulate import simulate as simulate
from ._ensemble.members import pairs as pairs
from ._ensemble.statistics import statistics as statistics
from ._inverse.fitting.fit import fit as fit
from ._inverse.locating.locate import locate as locate
from ._inverse.steer import steer as steer
from ._io.files import open as open
from ._io.files import save as save
from ._io.load import load as load
from ._io.stored import branches as branches
from ._model.jump import Jump as Jump
from ._model.model import Model as Model
from ._model.parser.build import parse as parse
from ._model.structure.summary import structure as structure
from ._plot import plot as plot
from ._sensitivity.flow import flow as flow
from ._util.errors import InputError as InputError
from ._util.errors import JaxchainWarning as JaxchainWarning

__version__: str
