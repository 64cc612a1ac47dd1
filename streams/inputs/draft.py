"""A commented `community.toml` that fits some meter files, and a register to go with it."""

import json
import math
from collections import Counter
from dataclasses import astuple

from settlement.model.base import MAX_MEMBERS
from settlement.model.clock import DAY_S, Clock, utc_text
from settlement.model.sections.settings import IntakeSettings
from streams.errors import InputError, escaped
from streams.inputs.inspection import BatteryLevels, Inspection, Summary

REGISTER_COLUMNS = (
    *("member", "name", "street", "postcode", "city", "email"),
    *("account_holder", "iban", "mandate", "mandate_date"),
)
_INTERVALS = (5, 10, 15, 30, 60)
_MOST_NOTES = 20
_CURRENCIES = {
    "Etc/GMT-10": "AUD",
    "Australia/": "AUD",
    "Europe/London": "GBP",
    "Europe/Zurich": "CHF",
    "America/": "USD",
}
_TEMPLATE = """\
# Drafted by `wattpool init`. It runs as it is, but the prices are examples.
id = "my-community"
timezone = "{timezone}"  # {clock_note}
currency = "{currency}"  # check this
interval_minutes = {minutes}  # the longest of the files' intervals, so that none is estimated

[tariff]  # per kWh, before VAT
import_price = 0.20
export_price = 0.10
sharing_fee = 0.0  # on energy received from other members

# [[tariff.bands]]
# from = "16:00"
# to = "21:00"
# import_price = 0.28

# [invoicing]  # the community, for `wattpool invoice`
# name = ""
# street = ""
# postcode = ""
# city = ""
# country = "AT"
# iban = ""
# creditor_id = ""  # for direct debits
# vat_id = ""  # if it charges VAT

[sharing]
{sharing}"""
_BY_RULE = """\
rule = "egalitarian"  # everyone saves the same; `wattpool compare` shows the other rules
"""
_BY_OPERATOR = """\
allocation = "operator"  # the files say who got the shared energy
rule = "price"
internal_price = 0.15  # an example: what receivers pay per kWh
producer_price = 0.12  # an example: what suppliers get per kWh
"""
_CONTROL = """
[dispatch]  # the files have a battery's level
controller = "lookahead"  # plans a day ahead
wear_price = 0.03  # an example: what a battery loses in value per kWh that it gives
pay_wear = true  # the others pay that for what it gives on their account
"""
_REWARD = """\
owner_reward = 0.5  # its owner is made whole, and gets this part of what the battery gains for all
"""


def drafted_config(found: Inspection, timezone: str | None) -> str:
    if len(found.meters) > MAX_MEMBERS:
        raise InputError(
            f"the files have {len(found.meters):,} meters; the limit is {MAX_MEMBERS:,} members"
        )
    zones = Counter(file.timezone for _, file in found.files if file.timezone)
    zone = timezone or (zones.most_common(1)[0][0] if zones else "UTC")
    summaries = [summary for channels in found.meters.values() for summary in channels.values()]
    longest = max(summary.usual_s for summary in summaries)
    minutes = next((m for m in _INTERVALS if 60 * m >= 0.9 * longest), 60)
    allotted = any({"shared_in", "shared_out"} & set(own) for own in found.meters.values())
    text = _TEMPLATE.format(
        timezone=zone,
        clock_note="bands and months follow it" + "; check this" * (timezone is None),
        currency=next((c for place, c in _CURRENCIES.items() if zone.startswith(place)), "EUR"),
        minutes=minutes,
        sharing=_BY_OPERATOR if allotted else _BY_RULE,
    )
    if found.batteries.keys() & found.meters:
        text += _CONTROL + _REWARD * allotted
    if (days := _longest_silence_s(summaries) // DAY_S + 2) > IntakeSettings().max_ahead_days:
        text += f"\n[intake]\nmax_ahead_days = {days}  # the readings have so long a break\n"
    whole = min(s.first_s for s in summaries), max(s.end_s for s in summaries)
    members = (
        _member(meter, channels, whole, Clock(zone, minutes), found.max_power_kw.get(meter))
        + _battery(found.batteries.get(meter))
        for meter, channels in found.meters.items()
    )
    return text + "".join(members) + _notes(found)


def drafted_register(found: Inspection) -> list[dict[str, str]]:
    """Return a row for each meter, with its holder's name if a file has that."""
    holders = {meter: name for _, file in found.files for meter, name in file.holders.items()}
    empty = dict.fromkeys(REGISTER_COLUMNS, "")
    return [empty | {"member": meter, "name": holders.get(meter, "")} for meter in found.meters]


def _notes(found: Inspection) -> str:
    """Return the readers' notes as TOML comments, such as which meters have no data."""
    notes = [f"{source}: {note}" for source, file in found.files for note in file.notes]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"`wattpool inspect` shows {len(notes) - _MOST_NOTES:,} more"]
    return "".join(f"\n# note: {escaped(note)}" for note in notes) + "\n" * bool(notes)


def _longest_silence_s(summaries: list[Summary]) -> int:
    longest = max(summary.longest_gap_s for summary in summaries)
    covered_until = min(summary.first_s for summary in summaries)
    for summary in sorted(summaries, key=lambda summary: summary.first_s):
        longest = max(longest, summary.first_s - covered_until)
        covered_until = max(covered_until, summary.end_s)
    return longest


def _member(
    meter: str,
    channels: dict[str, Summary],
    whole: tuple[int, int],
    clock: Clock,
    max_power_kw: int | None,
) -> str:
    totals = ", ".join(f"{name} {summary.total_kwh:,.0f} kWh" for name, summary in channels.items())
    lines = [f"\n[[members]]  # {totals}", f"id = {json.dumps(meter, ensure_ascii=False)}"]
    first_s = min(summary.first_s for summary in channels.values())
    end_s = max(summary.end_s for summary in channels.values())
    if first_s >= whole[0] + DAY_S:
        joined = utc_text(clock.hour_start(clock.hour_at(first_s)))
        lines.append(f"joined = {joined}  # its readings begin later than the others'")
    if end_s <= whole[1] - DAY_S:
        left = utc_text(clock.hour_start(clock.hour_at(end_s - 1) + 1))
        lines.append(f"left = {left}  # its readings end here; take this out if more will come")
    peak_kw = max(summary.peak_kw for summary in channels.values())
    if max_power_kw:
        lines.append(
            f"max_power_kw = {max_power_kw}  # as you stated; its peak is {peak_kw:,.0f} kW"
        )
    return "\n".join(lines) + "\n"


def _battery(levels: BatteryLevels | None) -> str:
    if levels is None:
        return "# battery = { capacity_kwh = 6.4, power_kw = 5.0 }  # to simulate one\n"
    capacity, power = (max(math.ceil(10 * figure) / 10, 0.1) for figure in astuple(levels))
    return (
        "# Its highest level and its fastest change in the files; put the rated figures here.\n"
        '# Add accepts = "limits" or "modes" if the device cannot follow a grid setpoint.\n'
        f'battery = {{ capacity_kwh = {capacity}, power_kw = {power}, mode = "metered" }}\n'
    )
