"""Prometheus metrics of what the stages settle. No label names a community, member or meter.

A counter cannot fall, so a figure that can has a `sign`: its value is `plus` less `minus`.
"""

from typing import get_args

from prometheus_client import Counter, Histogram

from settlement.model.records import RejectionCode
from settlement.pipeline import STAGES
from streams.monitoring import metrics, trouble
from streams.monitoring.balance import ENERGY_CHECKS, MONEY_CHECKS

SIGNS = ("plus", "minus")
FLOWS = {"shared": "shared_in_wh", "grid_import": "grid_import_wh", "grid_export": "grid_export_wh"}
COSTS = {"billed": "amount_micros", "alone": "alone_micros"}
_TOPICS = {
    "intake": ["rejected", "unbilled"],
    "formation": ["coalitions", "schedules"],
    "dispatch": ["setpoints"],
    "settlement": ["billing", "statements", "restatements", "invoices", "postings", "rejected"],
}

READINGS = Counter("wattpool_readings", "Readings that a stage has taken in.", ["stage"])
CLOSED = Counter("wattpool_closed_readings", "Members' intervals, as they closed.", ["quality"])
CORRECTED = Counter("wattpool_corrected_hours", "Communities' hours changed by a late reading.")
UNPLANNED = Counter("wattpool_unplanned_intervals", "Intervals that `lookahead` could not plan.")
EVENT_DELAY = Histogram(
    "wattpool_event_delay_seconds",
    "From the end of a block's last interval to its commit.",
    ["stage"],
    buckets=(1, 5, 15, 60, 300, 900, 1800, 3600, 7200, 21_600, 86_400, 172_800, 604_800),
)

FORMATION_SECONDS = Histogram(
    "wattpool_formation_seconds",
    "Forming one hour's coalitions; the mean over a block.",
    buckets=(0.0001, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100),
)
STRUCTURES = Counter("wattpool_structures", "Hours formed, by proof of optimality.", ["optimal"])
BOUND = Counter("wattpool_formation_bound_micros", "Upper bounds on the saving.", ["currency"])
GAP = Counter("wattpool_formation_gap_micros", "Bounds less expected savings.", ["currency"])

BILLS = Counter("wattpool_bills", "Billing records.", ["quality", "revision"])
ENERGY = Counter("wattpool_energy_wh", "Energy billed, net of revisions.", ["flow", "sign"])
COST = Counter("wattpool_cost_micros", "Members' costs.", ["cost", "currency", "sign"])
SAVING = Counter("wattpool_saving_micros", "Costs alone less costs billed.", ["currency", "sign"])
FORECAST_ERROR = Counter("wattpool_forecast_error_wh", "Absolute errors of members' hours.")
NET_ENERGY = Counter("wattpool_net_energy_wh", "Absolute net energy of the same hours.")

UNBALANCED = Counter("wattpool_unbalanced", "Bills or coalitions that fail a check.", ["check"])
RESIDUAL_WH = Counter("wattpool_balance_residual_wh", "By how much energy is off.", ["check"])
RESIDUAL_MICROS = Counter(
    "wattpool_balance_residual_micros", "By how much money is off.", ["check", "currency"]
)


def start_at_zero() -> None:
    """Create every labelled series at zero, as Prometheus sees no increase in a first value.

    Every worker names every stage, so that a stage which nobody runs shows as zero.
    """
    trouble.serve()
    by_stage = (metrics.MESSAGES, metrics.REOPENED, metrics.REREAD, metrics.PARTITIONS)
    timings = (metrics.COMPUTE_SECONDS, metrics.COMMIT_SECONDS, EVENT_DELAY)
    backlogs = (metrics.LAG, metrics.PARKED, metrics.SET_ASIDE, metrics.STALLED)
    for stage in STAGES:
        for metric in (*by_stage, *timings, *backlogs, READINGS):
            metric.labels(stage)
        for topic in _TOPICS[stage]:
            metrics.RECORDS.labels(stage, topic)
    for code in get_args(RejectionCode):
        metrics.REJECTED.labels("intake", code)
    for quality in ("actual", "estimated"):
        CLOSED.labels(quality)
        for revision in ("first", "later"):
            BILLS.labels(quality, revision)
    for optimal in ("true", "false"):
        STRUCTURES.labels(optimal)
    for flow in FLOWS:
        for sign in SIGNS:
            ENERGY.labels(flow, sign)
    for check in (*MONEY_CHECKS, *ENERGY_CHECKS):
        UNBALANCED.labels(check)
    for check in ENERGY_CHECKS:
        RESIDUAL_WH.labels(check)


def start_currency_at_zero(currency: str) -> None:
    BOUND.labels(currency)
    GAP.labels(currency)
    for check in MONEY_CHECKS:
        RESIDUAL_MICROS.labels(check, currency)
    for sign in SIGNS:
        SAVING.labels(currency, sign)
        for cost in COSTS:
            COST.labels(cost, currency, sign)
