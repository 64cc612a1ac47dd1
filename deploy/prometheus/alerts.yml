# docs/monitoring.md says what to do about each.
groups:
  - name: wattpool
    rules:
      # No increase(): it misses what precedes the first scrape. The hour outlasts a restart.
      - alert: WattpoolBooksUnbalanced
        expr: sum by (check) (max_over_time(wattpool_unbalanced_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Committed bills fail the {{ $labels.check }} check"

      - alert: WattpoolNoWorkers
        expr: absent(up{job="wattpool"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No worker answers"

      - alert: WattpoolProcessDown
        expr: up{job=~"wattpool|wattpool-sink"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: WattpoolNotReady
        expr: wattpool_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready"

      - alert: WattpoolStageNotRunning
        expr: sum by (stage) (wattpool_partitions) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No worker runs {{ $labels.stage }}"

      - alert: WattpoolStageStalled
        expr: max by (stage) (wattpool_stalled_seconds) > 300
        labels: {severity: critical}
        annotations:
          summary: "A partition of {{ $labels.stage }} has input and commits nothing"

      - alert: WattpoolCommunitySetAside
        expr: max by (stage) (wattpool_set_aside_communities) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stage }} has set a community aside"

      - alert: WattpoolEventSlow
        expr: wattpool_longest_event_seconds > 60
        labels: {severity: warning}
        annotations:
          summary: "One community's event has been running for over a minute"

      - alert: WattpoolSinkStalled
        expr: >-
          max by (stage) (wattpool_lag_messages{stage="sink"}) > 0
          unless sum by (stage) (rate(wattpool_messages_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The sink has records waiting and stores none"

      - alert: WattpoolLagGrowing
        expr: >-
          max by (stage) (wattpool_lag_messages) > 1000
          and max by (stage) (deriv(wattpool_lag_messages[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stage }} is falling behind"

      - alert: WattpoolPartitionsReopening
        expr: sum by (stage) (increase(wattpool_reopened_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Kafka errors keep closing partitions of {{ $labels.stage }}"

      - alert: WattpoolNoReadings
        expr: sum(increase(wattpool_readings_total{stage="intake"}[5m])) == 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "No reading has arrived for two hours"

      - alert: WattpoolBillsLate
        expr: >-
          sum(increase(wattpool_event_delay_seconds_sum{stage="settlement"}[1h]))
          / sum(increase(wattpool_event_delay_seconds_count{stage="settlement"}[1h])) > 7200
        for: 90m
        labels: {severity: warning}
        annotations:
          summary: "Intervals are settled over two hours after they end"

      - alert: WattpoolManyEstimated
        expr: >-
          sum(increase(wattpool_closed_readings_total{quality="estimated"}[1h]))
          / sum(increase(wattpool_closed_readings_total[1h])) > 0.1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Over 10 % of readings are estimated"

      - alert: WattpoolManyRejected
        expr: >-
          sum(increase(wattpool_rejected_total[1h]))
          / sum(increase(wattpool_readings_total{stage="intake"}[1h])) > 0.01
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "There is more than one rejection in 100 readings"

      - alert: WattpoolFormationSlow
        expr: >-
          sum(increase(wattpool_formation_seconds_sum[1h]))
          / sum(increase(wattpool_formation_seconds_count[1h])) > 30
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Forming an hour takes over 30 s"

      - alert: WattpoolCommunityLacksMeters
        expr: max by (community, cause) (wattpool_community_trouble{cause="meters"})
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.community }} is not billed, as half or more of its meters are silent"

      - alert: WattpoolCommunityLacksPrice
        expr: max by (community, cause) (wattpool_community_trouble{cause="price"})
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.community }} is not billed, as a price is missing"

      - alert: WattpoolCommunityLacksReadings
        expr: max by (community, cause) (wattpool_community_trouble{cause="readings"})
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.community }} is not billed, as its readings are overdue"

      - alert: WattpoolCommunityLacksTerms
        expr: max by (community, cause) (wattpool_community_trouble{cause=~"configuration|members"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.community }} is not billed, as it has no usable configuration"

      - alert: WattpoolCommunityNeverBilled
        expr: max by (community, cause) (wattpool_community_trouble{cause="first_readings"})
        for: 3h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.community }} is configured, and has never been billed"

      - alert: WattpoolCommunityDeliveryUnfinished
        expr: max by (community, cause) (wattpool_community_trouble{cause="end_of_delivery"})
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.community }} waits for the end of a delivery"

      - alert: WattpoolCommunityBehind
        expr: max by (community, cause) (wattpool_community_trouble{cause=~"restatement|delivery|schedule|backlog"})
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.community }} has had long work under way for half an hour"

      - alert: WattpoolCommunityHeldUp
        expr: max by (community, cause) (wattpool_community_trouble{cause=~"set_aside|slow_event"})
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.community }} is held up by an event of its own"

      - alert: WattpoolCommunityEstimated
        expr: max by (community, cause) (wattpool_community_trouble{cause="silent_meters"})
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.community }} is billed on estimates for its silent meters"

      - alert: WattpoolManyCommunitiesInTrouble
        expr: max by (cause) (wattpool_troubled_communities) > 20
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "More communities have the cause {{ $labels.cause }} than the metrics name"
