"""The stored form of a grid's state: for each record, its keys.

A key is part of the format, and never changes. To rename a field, write `key=field` here. A new field needs
a default, which older checkpoints then get. To change what a key means, raise FORMAT and migrate.
"""

from lsdf_stream.engine.bad_data.meters import Meters, Streak
from lsdf_stream.engine.bad_data.noise import Noise, Tally
from lsdf_stream.engine.estimation.accumulator import Accumulator
from lsdf_stream.engine.estimation.anchored import Correction
from lsdf_stream.engine.estimation.drift import DriftWatch
from lsdf_stream.engine.estimation.factors import Factors, Slopes
from lsdf_stream.engine.estimation.history import History
from lsdf_stream.engine.estimation.impedances import Impedances
from lsdf_stream.engine.estimation.scoreboard import Scoreboard
from lsdf_stream.engine.estimation.window import Window
from lsdf_stream.engine.ingest.alignment import Declaration, Sample
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.ingest.timeline import Timeline
from lsdf_stream.engine.state.codec import Schema
from lsdf_stream.engine.state.grid_state import Counts, GridState, Reconciled, Solution, Topology
from lsdf_stream.engine.topology.confirmation import Held
from lsdf_stream.engine.topology.declarations import Declarations
from lsdf_stream.engine.topology.identity import Change, Identity, Split
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.physics import Linearisation
from lsdf_stream.model.resistances import LossSums
from lsdf_stream.model.ridge import Prior
from lsdf_stream.model.sums import Sums
from lsdf_stream.model.support import Support

FORMAT = 2

_KEYS: dict[type, str] = {
    GridState: "counts layout timeline declarations first reconciled reconcile_at meters history "
    "scoreboard impedances current remembered held last refused variants to_ends_turned "
    "warnings now newest solved_at",
    Counts: "version published_version learned repaired_values resets rejected solves",
    Layout: "buses rows controls",
    Timeline: "heap front step leap late_run forgotten",
    Declarations: "flagged_open label waiting waited contradicted label_ahead changed_at",
    Sample: "time readings declared",
    Declaration: "opened closed label",
    Reconciled: "usable corrected disputes unverified",
    Disputes: "branches buses",
    Meters: "previous absent stuck reversed late streaks shown",
    Streak: "length repeated mirrored",
    History: "readings residuals earlier identities current unlearned time",
    Window: "values added",
    Scoreboard: "by_row by_snapshot",
    Impedances: "resistances reactances r_error draws losses loops lossy scores count next_fit fits",
    LossSums: "scatter totals",
    Topology: "identity accumulator noise tally idle_noise regression support prior solution trial "
    "drift carried_until unnamed distinct unsolved next_tuning next_fit",
    Identity: "open_branches label variant splits",
    Split: "bus branches",
    Accumulator: "layout total pending count",
    Sums: "buses rows weight mean_injection mean_flow scatter cross flow_scatter",
    Noise: "centre spread snapshots resolution keys variance counts bias",
    Tally: "deviations squared_deviations residuals squared_residuals counts snapshots",
    Linear: "factors offset",
    Support: "mean floor whitener weight directions intercept",
    Prior: "factors sound_inputs sound_rows imbalances",
    Solution: "factors correction support readings bounds method quality rank snapshots time solved_at "
    "retired",
    Factors: "point slopes centre level open_rows",
    Linearisation: "reactances marginal node_shares branch_shares",
    Slopes: "dense left right",
    Correction: "slopes gain input_gain noise misfit directions row_noise support seen fitted_at",
    DriftWatch: "rows fit rival errors usual since next_fit",
    Held: "sample repaired change fits",
    Change: "opened closed split merged unnamed near",
}

SCHEMA: Schema = {
    kind: {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in keys.split()}
    for kind, keys in _KEYS.items()
}
