"""P1 telegrams, with a checksum computed bit by bit, apart from the parser's."""


def crc(data):
    value = 0
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value


def framed(*lines):
    text = "\r\n".join(["/ISK5\\2M550T-1012", "", *lines, "!"]).encode("latin-1")
    return b"%b%04X\r\n" % (text, crc(text))


def lines_of(time="260301110000W", low_kwh="000100.250"):
    return [
        *([f"0-0:1.0.0({time})"] if time else []),
        f"0-0:96.1.1({b'E0042'.hex()})",
        f"1-0:1.8.1({low_kwh}*kWh)",
        "1-0:1.8.2(000200.005*kWh)",
        "1-0:2.8.1(000001.000*kWh)",
        "1-0:2.8.2(000000.002*kWh)",
        "0-1:24.2.1(260301105500W)(00012.123*m3)",
    ]


def telegram(**changes):
    return framed(*lines_of(**changes))
