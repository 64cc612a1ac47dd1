"""Small messages of operators and markets, from given values."""

import json

TEN = "2026-03-02T10:00:00Z"


def record(series, created="2026-03-03T05:00:00Z", meter="AT1", unit="KWH"):
    """A ConsumptionRecord of quarter-hours from TEN. A value is kWh, or that and its quality."""
    data = ""
    for code, values in series.items():
        data += f'<c:EnergyData MeterCode="1-1:{code}" UOM="{unit}">\n'
        for n, value in enumerate(values):
            kwh, quality = value if isinstance(value, tuple) else (value, "L1")
            start, end = (f"2026-03-02T11:{15 * k:02}:00+01:00" for k in (n, n + 1))
            data += f"<c:EP><c:DTF>{start}</c:DTF><c:DTT>{end}</c:DTT><c:MM>{quality}</c:MM>"
            data += f"<c:BQ>{kwh}</c:BQ></c:EP>\n"
        data += "</c:EnergyData>"
    return (
        f'<c:ConsumptionRecord xmlns:c="urn:any"><c:DocumentCreationDateTime>{created}'
        f"</c:DocumentCreationDateTime><c:ProcessDirectory><c:MeteringPoint>{meter}"
        f"</c:MeteringPoint><c:Energy>{data}</c:Energy></c:ProcessDirectory></c:ConsumptionRecord>"
    )


def sdat(*blocks, status=9):
    """Each block is a kind of point, a product, and volumes, perhaps each with a condition."""
    body = ""
    for point, product, values in blocks:
        body += (
            f"<MeteringData><Interval><StartDateTime>{TEN}</StartDateTime><EndDateTime>"
            "2026-03-02T10:45:00Z</EndDateTime></Interval><Resolution><Resolution>15</Resolution>"
            f"<Unit>MIN</Unit></Resolution><{point}MeteringPoint><VSENationalID>CH1</VSENationalID>"
            f"</{point}MeteringPoint><Product><ID><VSENationalCode>{product}</VSENationalCode></ID>"
            "<MeasureUnit>KWH</MeasureUnit></Product>\n"
        )
        for n, value in enumerate(values, 1):
            kwh, condition = value if isinstance(value, tuple) else (value, "")
            body += f"<Observation><Position><Sequence>{n}</Sequence></Position><Volume>{kwh}"
            body += f"</Volume><Condition>{condition}</Condition></Observation>\n"
        body += "</MeteringData>"
    return (
        "<ValidatedMeteredData_16><InstanceDocument><Creation>2026-03-03T05:00:00Z</Creation>"
        f"<Status>{status}</Status></InstanceDocument>{body}</ValidatedMeteredData_16>"
    )


def line_item(obis, *quantities):
    """Quarter-hours from TEN."""
    return f"LIN+1'PIA+5+1-1?:{obis}:SRW'" + "".join(
        f"QTY+{quantity}'DTM+163:2026030211{15 * n:02}?+01:303'"
        f"DTM+164:2026030211{15 * n + 15}?+01:303'"
        for n, quantity in enumerate(quantities)
    )


def mscons(body):
    return (
        "UNA:+.? 'UNB+UNOC:3+1:500+2:500+260303:0500+7++TL'UNH+1+MSCONS:D:04B:UN:2.4c'BGM+7+1+9'"
        f"DTM+137:202603030500?+00:303'UNS+D'NAD+DP'LOC+172+DE1'{body}UNT+9+1'UNZ+1+7'"
    )


def datadis(day, times):
    rows = [{"cups": "ES1", "date": day, "time": time, "consumptionKWh": 1} for time in times]
    return json.dumps({"timeCurve": rows})


def eloverblik(kind, points, resolution="PT15M", start=TEN, end="2026-03-02T11:00:00Z"):
    listed = [
        {"position": str(n), "out_Quantity.quantity": kwh, "out_Quantity.quality": quality}
        for n, (kwh, quality) in enumerate(points, 1)
    ]
    period = {"resolution": resolution, "timeInterval": {"start": start, "end": end}}
    series = {"mRID": "57", "businessType": kind, "measurement_Unit.name": "KWH"}
    document = {"TimeSeries": [series | {"Period": [period | {"Point": listed}]}]}
    return json.dumps({"result": [{"MyEnergyData_MarketDocument": document}]})


def a44(*series, day="2026-03-02", shape="A03"):
    """Each series is minutes, a sequence, and prices by position, from 10:00 to 12:00."""
    body = ""
    sequence = "classificationSequence_AttributeInstanceComponent.position"
    for minutes, number, prices in series:
        points = "".join(
            f"<Point><position>{n}</position><price.amount>{price}</price.amount></Point>\n"
            for n, price in prices.items()
        )
        body += (
            "<TimeSeries><in_Domain.mRID>10YAT-APG------L</in_Domain.mRID><currency_Unit.name>EUR"
            "</currency_Unit.name><price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
            f"<{sequence}>{number}</{sequence}><curveType>{shape}</curveType><Period><timeInterval>"
            f"<start>{day}T10:00Z</start><end>{day}T12:00Z</end></timeInterval>"
            f"<resolution>PT{minutes}M</resolution>{points}</Period></TimeSeries>"
        )
    return f"<Publication_MarketDocument><type>A44</type>{body}</Publication_MarketDocument>"


def nord_pool(prices, currency="EUR"):
    entry = {"deliveryStart": TEN, "deliveryEnd": "2026-03-02T12:00:00Z", "entryPerArea": prices}
    return json.dumps({"multiAreaEntries": [entry], "currency": currency})


def awattar(price, unit="Eur/MWh"):
    times = {"start_timestamp": 1772445600000, "end_timestamp": 1772452800000}
    return json.dumps({"object": "list", "data": [times | {"marketprice": price, "unit": unit}]})


def entsoe_table(*rows):
    header = '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)"\n'
    return header + "".join(
        f'"{mtu}","BZN|AT","Sequence Sequence {number}","{price}"\n' for mtu, number, price in rows
    )
