"""The rules by which each stored format settles its events.

An event carries the format under which it was first settled. It is always settled by that
format's rules again, or its ledger would not verify. All that differs between formats is here.
"""

from dataclasses import dataclass, replace

CURRENT_FORMAT = 3


@dataclass(frozen=True)
class FormatRules:
    """The rules of one format. The defaults are those of the current one."""

    terms_version: int = 3  # the last format that changed how a closed hour is billed
    # Format 2 brought these.
    restates: bool = True  # snapshots, quarantined readings and past forecasts are stored
    limits_estimates: bool = True  # no long silence is estimated, and no unreported channel
    itemises: bool = True  # statements have lines, and say what is due
    reports_submeters: bool = True  # a meter that another one also counts is named
    pools_by_tariff: bool = True  # energy is pooled by tariff, not across all tariffs
    follows_devices: bool = True  # a metered battery has a policy, and its flow is credited
    checks_stability: bool = True  # `stable` goes on from the greedy structure until none blocks
    logs_schedules: bool = True  # plants' schedules are records, and an auction commits units
    # Format 3 brought these.
    checks_orders: bool = True  # an invoice order is checked for its date, gaps and pending edits
    withdraws: bool = True  # final statements are stored, so that a month can be reopened
    keeps_accounts: bool = True  # documents and postings go to the members' accounts
    controls_on_time: bool = True  # control does not wait for billing, and learns from late data
    completes_forecasts: bool = True  # a channel that a supplied forecast lacks is the usual one
    steers_by_worth: bool = True  # real batteries are steered and credited under any allocation
    reads_forms: bool = True  # keys count, and so do envelopes, framing, nulls and epoch times
    carries_edits: bool = True  # scheduled terms take over later edits, and never lapse unsaid
    # A month keeps these four as they were when it was first billed, so that no upgrade alters it.
    prices_bands: bool = True  # each price of a band has its own line
    trues_up: bool = True  # an income's threshold is tested on the year, not on each month
    costs_vat: bool = True  # VAT that the community pays while it charges none is marked as a cost
    halves_for_peaks: bool = True  # intervals of ten minutes give a quarter-hour's peak too


_FORMAT_2 = FormatRules(
    terms_version=2,
    checks_orders=False,
    withdraws=False,
    keeps_accounts=False,
    controls_on_time=False,
    completes_forecasts=False,
    steers_by_worth=False,
    carries_edits=False,
    reads_forms=False,
    prices_bands=False,
    trues_up=False,
    costs_vat=False,
    halves_for_peaks=False,
)
_FORMAT_1 = replace(
    _FORMAT_2,
    terms_version=1,
    restates=False,
    limits_estimates=False,
    itemises=False,
    reports_submeters=False,
    pools_by_tariff=False,
    follows_devices=False,
    checks_stability=False,
    logs_schedules=False,
)
FORMATS = {1: _FORMAT_1, 2: _FORMAT_2, CURRENT_FORMAT: FormatRules()}
CURRENT_RULES = FORMATS[CURRENT_FORMAT]
