"""All findings about one file, in the order in which they are shown."""

from collections.abc import Iterable

from lsdf_stream.formats.options import Notes
from lsdf_stream.formats.tags.targets import TagMap
from lsdf_stream.model.network import Network
from lsdf_stream.model.rows import branch_of
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.model.spelling import Spellings
from lsdf_stream.study.check.balance import balance
from lsdf_stream.study.check.coverage import contents, gaps, missing_values, sufficiency
from lsdf_stream.study.check.finding import Finding
from lsdf_stream.study.check.standstills import frozen_meters, idle_flows
from lsdf_stream.study.check.statuses import StatusWatch
from lsdf_stream.study.check.survey import Survey
from lsdf_stream.study.check.trial import Trial


def examine(
    blocks: Iterable[Snapshots], network: Network | None, notes: Notes, tag_map: TagMap | None = None
) -> list[Finding]:
    """`notes` is looked at after the blocks have been read, since their reader fills it."""
    survey, statuses, spellings = Survey(), StatusWatch(), Spellings(_ids(network))
    trial = Trial(network)
    for block in map(spellings.apply, blocks):
        trial.add(block)
        survey.add(block)
        statuses.add(block)
    trial.finish()
    sample = survey.sample.snapshots()
    network = network and network.in_ids_of(sample.buses, map(branch_of, sample.rows))
    fits_network = network is not None and not set(network.buses).isdisjoint(sample.buses)
    return [
        *(Finding(subject, text) for subject, text in notes.understood.items()),
        *([Finding("skipped", f"as no data: {', '.join(notes.skipped)}")] if notes.skipped else []),
        *(Finding("reading", warning, needs_attention=True) for warning in notes.warnings),
        *contents(survey),
        gaps(survey),
        missing_values(survey),
        *frozen_meters(survey, trial.frozen()),
        *idle_flows(survey),
        *trial.findings(),
        *statuses.findings(network, tag_map),
        *balance(sample, network),
        *sufficiency(survey, has_network=fits_network),
    ]


def _ids(network: Network | None) -> list[str]:
    if network is None:
        return []
    return [*network.buses, *(each.id for each in network.branches), *(each.id for each in network.switches)]
