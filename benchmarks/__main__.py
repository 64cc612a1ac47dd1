"""Every speed and memory target, each as a ratio from one run, in one table."""

from benchmarks.table import print_table

from benchmarks import embedded, latency, throughput

print_table([row for part in (embedded, throughput, latency) for row in part.measure()])
