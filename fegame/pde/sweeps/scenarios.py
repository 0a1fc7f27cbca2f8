"""An ensemble behind the protocol of second-order methods."""

from fegame.core.scenarios import Numbering, Scenarios
from fegame.pde.sweeps.coupling import TrackingCoupling
from fegame.pde.sweeps.ensemble import Ensemble
from fegame.pde.sweeps.inequalities import StateBounds
from fegame.pde.sweeps.sparse_form import GroupEquations


def scenarios_of(ensemble: Ensemble) -> Scenarios:
    """Collective."""
    model, controls = ensemble.model, ensemble.model.controls
    numbering = Numbering(len(ensemble.samples), model.size)
    return Scenarios(
        comm=ensemble.comm,
        blocks=controls.blocks,
        mass=controls.mass,
        cost=controls.cost,
        gradient_offset=ensemble.gradient_offset,
        box=ensemble.control_bounds * controls.root_mass,
        sparsity=controls.sparsity,
        numbering=numbering,
        neighbours=model.dirichlet.pattern,
        coupling=TrackingCoupling(ensemble),
        inequalities=StateBounds(ensemble, numbering),
        equations=GroupEquations(ensemble, numbering),
    )
