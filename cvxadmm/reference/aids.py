"""What helped each run, and whether the runs of a comparison are on level terms."""

from collections.abc import Sequence

from cvxadmm.context.plan import Plan

#: Each aid, and the option that takes it away.
LEVELLERS = {
    "acceleration": "accelerate=False",
    "finish": "polish=False",
    "warm start": "warm_start=False",
}
SAME_BLOCKS = 'blocks=N or "terms"'


def aids_in_words(plan: Plan) -> str:
    """Such as "acceleration, finish". An older plan kept only the finish as data."""
    return ", ".join(plan.aids + ["?"] * (not plan.is_complete)) or "none"


def what_ran(plan: Plan) -> str:
    """The route, the blocks and the aids, in a line."""
    count = f"{plan.block_count:,} block{'s' * (plan.block_count != 1)}"
    return "; ".join([plan.route, count, *[aids_in_words(plan)] * bool(plan.aids)])


def unevenness(plans: Sequence[Plan]) -> str:
    """A line on how the runs differ and how to level them, or nothing if they are alike."""
    plans = [plan for plan in plans if plan.is_complete]
    cures = {
        aid: option
        for aid, option in LEVELLERS.items()
        if len({aid in plan.aids for plan in plans}) > 1
    }
    # Each method names its own iteration, so only a route that replaced it sets a run apart.
    if len({plan.route for plan in plans}) > 1 and any(plan.is_chosen for plan in plans):
        cures["route"] = SAME_BLOCKS
    if len({plan.block_count for plan in plans}) > 1:
        cures["number of blocks"] = SAME_BLOCKS
    if not cures:
        return ""
    options = ", ".join(dict.fromkeys(cures.values()))
    return f"The runs differ in {', '.join(cures)}. To level them, pass {options}."
