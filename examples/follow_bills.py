"""Keep each member's balance from the billing topic: python follow_bills.py HOST:PORT [TOPIC...]"""

import json
import sys
from collections import Counter

from kafka import KafkaConsumer

topics = sys.argv[2:] or ["wattpool.billing"]
settings = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
owed: Counter[tuple[str, str]] = Counter()
seen: set[str] = set()  # a rebuilt prefix has the same bills under the same ids
for message in KafkaConsumer(*topics, bootstrap_servers=sys.argv[1], **settings):
    bill = json.loads(message.value)
    if bill["id"] in seen:
        continue
    seen.add(bill["id"])
    account = bill["community"], bill["member"]
    owed[account] += bill["adjustment_micros"]  # a revision adds only what it changed
    print(*account, bill["window_start"], owed[account], sep="\t", flush=True)
