"""All findings about one file, in the order in which they are shown."""

from collections.abc import Iterable

from lsdf_stream.formats.options import Notes
from lsdf_stream.model.network import Network
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.check.balance import balance
from lsdf_stream.study.check.coverage import contents, gaps, missing_values, sufficiency
from lsdf_stream.study.check.finding import Finding
from lsdf_stream.study.check.standstills import frozen_meters, idle_flows
from lsdf_stream.study.check.survey import Survey


def examine(blocks: Iterable[Snapshots], network: Network | None, notes: Notes) -> list[Finding]:
    """`notes` is looked at after the blocks have been read, since their reader fills it."""
    survey = Survey()
    for block in blocks:
        survey.add(block)
    sample = survey.sample.snapshots()
    fits_network = network is not None and not set(network.buses).isdisjoint(sample.buses)
    return [
        *(Finding(subject, text) for subject, text in notes.understood.items()),
        *(Finding("reading", warning, needs_attention=True) for warning in notes.warnings),
        *contents(survey),
        gaps(survey),
        missing_values(survey),
        *frozen_meters(survey),
        *idle_flows(survey),
        *balance(sample, network),
        *sufficiency(survey, has_network=fits_network),
    ]
