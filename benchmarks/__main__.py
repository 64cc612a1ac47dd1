"""Every speed and memory target, each as a ratio from one run, in one table."""

from benchmarks import embedded, latency, throughput
from benchmarks.table import print_table

print_table([row for part in (embedded, throughput, latency) for row in part.measure()])
