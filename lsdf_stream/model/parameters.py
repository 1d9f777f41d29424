"""Each branch's impedances as the flows show them, beside the network file's."""

from dataclasses import dataclass, replace

from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.network import Network


@dataclass(frozen=True, eq=False)
class Parameters:
    """Effective values, per unit on 100 MVA. They are not nameplate values.

    An effective reactance takes up voltage levels and taps too, and flows show only its ratio to the
    others in its loops.

    Attributes:
        branches: the ids, in the order of the network's branches.
        r_error: the standard error of `r_pu`, per unit.
        x_error: the standard error of `x_pu`, as a share of it.
        file_r_pu, file_x_pu: the network file's values, and NaN where it has none.
        in_use: False while the file's values score better, so that the factors rest on those.
    """

    branches: tuple[str, ...]
    r_pu: Floats
    x_pu: Floats
    r_error: Floats
    x_error: Floats
    file_r_pu: Floats
    file_x_pu: Floats
    in_use: bool

    def applied_to(self, network: Network) -> Network:
        """The network with the impedances on which the factors rest."""
        if not self.in_use:
            return network
        learned = zip(network.branches, self.r_pu.tolist(), self.x_pu.tolist(), strict=True)
        return replace(network, branches=tuple(replace(each, r_pu=r, x_pu=x) for each, r, x in learned))
