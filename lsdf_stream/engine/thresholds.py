"""The thresholds of the tests on meters and on the topology.

A meter's *size* is its usual reading plus the grid's typical flow.
"""

from scipy.special import ndtri


def _deviations(probability: float) -> float:
    """The size that a standard normal variable exceeds with this probability."""
    return float(-ndtri(probability / 2))


# A large grid gives ten million values a week, and a sound one should hardly ever be accused.
ALARM = _deviations(2e-9)
# An outage must also show as a flow that falls to nothing, three times in a row, so it needs less.
OUTAGE = _deviations(5e-4)
# An error below this share of the size is within any meter's accuracy class.
NEGLIGIBLE = 0.005
# A smaller error than both of these, in MW and as a share of the size, is mended without an event.
# Dead bands make such errors, and so does the noise on an open branch.
SLIGHT_MW, SLIGHT = 3.0, 0.05
# Losses move by up to this share when the reactive flows do, which no meter here shows.
NEGLIGIBLE_LOSS = 0.02
# Unexplained flows above this share of the size are a new topology. Voltage schedules and taps do less.
TOPOLOGY_STEP = 0.15
# One of several explanations must remove this share of the weighted squared residuals.
EXPLAINS = 0.8
# A flow has fallen to nothing below this share of what it was, or of what it should be.
FALLEN = 0.3
# The most MW that the meters of an open branch read, apart from their usual noise.
OPEN_READING = 1.0
# A reactance is grossly wrong beyond this multiple. Taps and voltage levels can pass for less.
WRONG_REACTANCE = 1.5

# Counts of snapshots.
FIRST = 16  # are judged against each other, since nothing is known of the grid's noise before them
CONFIRMING = 3  # in a row must show a switching
REPEATED = 2  # contradicted readings in a row that are all the same, or all mirrored, are a lasting fault
NEW_BIAS = 8  # contradicted readings in a row that are neither are the meter's new calibration
DEAD = 16  # without a value make a meter dead, and as many that fit nothing make a new topology
LEADING = 3  # by which a flag or a label may come ahead of the flows
TRAILING = 12  # by which it may come after them
STRETCH = 36  # between two measurements of the noise: three hours at five minutes
