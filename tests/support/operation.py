"""Short runs of the operation scenario, which are shared and must not be changed."""

from functools import cache

from lsdf_stream.study.operation.recipe import Operation
from lsdf_stream.study.operation.run import operate
from lsdf_stream.study.operation.scada import scada


@cache
def operated(case, days, **options):
    return operate(case, days, Operation(**options))


@cache
def metered(run):
    """SCADA meters, which read 0.3 MW of noise on open branches."""
    return scada(run.truth, open_noise_mw=0.3)
