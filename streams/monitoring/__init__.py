"""The metrics, health probes and logs of a running worker."""
