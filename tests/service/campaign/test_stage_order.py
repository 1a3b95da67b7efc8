"""The listing of service/campaign/ shows the order of the stages, and the imports follow it."""

from tests.test_structure import ROOT, imported

CAMPAIGN = ROOT / "service" / "campaign"


def test_a_stage_imports_only_from_the_shared_folders_and_from_earlier_stages():
    order = ["model", "ranging", *sorted(path.name for path in CAMPAIGN.glob("stage*"))]
    assert len(order) == 8
    for place, folder in enumerate(order):
        for path in (CAMPAIGN / folder).glob("*.py"):
            used = {name[3] for name in imported(path) if name[1:3] == ["service", "campaign"]}
            assert used <= set(order[: place + 1]), path
