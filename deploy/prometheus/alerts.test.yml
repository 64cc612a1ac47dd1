# promtool test rules alerts.test.yml
# Each series has one sample a minute.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a bill is off before the first scrape, and the worker then restarts
    interval: 1m
    input_series:
      - {series: 'wattpool_unbalanced_total{check="transfers"}', values: 1 1 0x30}
    alert_rule_test:
      - alertname: WattpoolBooksUnbalanced
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, check: transfers}
            exp_annotations: {summary: "Committed bills fail the transfers check"}
  - name: every bill adds up
    interval: 1m
    input_series:
      - {series: 'wattpool_unbalanced_total{check="transfers"}', values: 0x30}
    alert_rule_test:
      - {alertname: WattpoolBooksUnbalanced, eval_time: 30m, exp_alerts: []}

  - name: the last worker leaves DNS
    interval: 1m
    input_series:
      - {series: 'up{job="wattpool",instance="a"}', values: 1 1 stale}
    alert_rule_test:
      - alertname: WattpoolNoWorkers
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No worker answers"}
  - name: one of two workers is left
    interval: 1m
    input_series:
      - {series: 'up{job="wattpool",instance="a"}', values: 0x5}
      - {series: 'up{job="wattpool",instance="b"}', values: 1x5}
    alert_rule_test:
      - {alertname: WattpoolNoWorkers, eval_time: 5m, exp_alerts: []}

  - name: the sink stays away
    interval: 1m
    input_series:
      - {series: 'up{job="wattpool-sink",instance="sink:9464"}', values: 1 0x5}
    alert_rule_test:
      - alertname: WattpoolProcessDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: wattpool-sink, instance: "sink:9464"}
            exp_annotations: {summary: "sink:9464 does not answer"}
  - name: the sink restarts
    interval: 1m
    input_series:
      - {series: 'up{job="wattpool-sink",instance="sink:9464"}', values: 1x3 0 0 1}
    alert_rule_test:
      - {alertname: WattpoolProcessDown, eval_time: 5m, exp_alerts: []}

  - name: a worker never becomes ready
    interval: 1m
    input_series:
      - {series: 'wattpool_ready{instance="a"}', values: 0x12}
    alert_rule_test:
      - alertname: WattpoolNotReady
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a is not ready"}
  - name: a worker takes five minutes to restore
    interval: 1m
    input_series:
      - {series: 'wattpool_ready{instance="a"}', values: 0x5 1x7}
    alert_rule_test:
      - {alertname: WattpoolNotReady, eval_time: 5m, exp_alerts: []}

  - name: nobody runs a stage
    interval: 1m
    input_series:
      - {series: 'wattpool_partitions{stage="dispatch",instance="a"}', values: 0x10}
    alert_rule_test:
      - alertname: WattpoolStageNotRunning
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, stage: dispatch}
            exp_annotations: {summary: "No worker runs dispatch"}
  - name: another worker runs the stage
    interval: 1m
    input_series:
      - {series: 'wattpool_partitions{stage="dispatch",instance="a"}', values: 0x10}
      - {series: 'wattpool_partitions{stage="dispatch",instance="b"}', values: 4x10}
    alert_rule_test:
      - {alertname: WattpoolStageNotRunning, eval_time: 10m, exp_alerts: []}

  - name: one message stays next
    interval: 1m
    input_series:
      - {series: 'wattpool_stalled_seconds{stage="formation"}', values: 0+60x10}
    alert_rule_test:
      - alertname: WattpoolStageStalled
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, stage: formation}
            exp_annotations: {summary: "A partition of formation has input and commits nothing"}
  - name: slow batches do end
    interval: 1m
    input_series:
      - {series: 'wattpool_stalled_seconds{stage="formation"}', values: 0+60x2 0+60x3}
    alert_rule_test:
      - {alertname: WattpoolStageStalled, eval_time: 6m, exp_alerts: []}

  - name: the sink stores nothing
    interval: 1m
    input_series:
      - {series: 'wattpool_lag_messages{stage="sink"}', values: 40x10}
      - {series: 'wattpool_messages_total{stage="sink"}', values: 7x10}
    alert_rule_test:
      - alertname: WattpoolSinkStalled
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, stage: sink}
            exp_annotations: {summary: "The sink has records waiting and stores none"}
  - name: the sink is behind but moving
    interval: 1m
    input_series:
      - {series: 'wattpool_lag_messages{stage="sink"}', values: 40x10}
      - {series: 'wattpool_messages_total{stage="sink"}', values: 7+9x10}
    alert_rule_test:
      - {alertname: WattpoolSinkStalled, eval_time: 10m, exp_alerts: []}
  - name: the sink is idle
    interval: 1m
    input_series:
      - {series: 'wattpool_lag_messages{stage="sink"}', values: 0x10}
      - {series: 'wattpool_messages_total{stage="sink"}', values: 7x10}
    alert_rule_test:
      - {alertname: WattpoolSinkStalled, eval_time: 10m, exp_alerts: []}

  - name: input comes faster than it is settled
    interval: 1m
    input_series:
      - {series: 'wattpool_lag_messages{stage="intake"}', values: 0+500x30}
    alert_rule_test:
      - alertname: WattpoolLagGrowing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, stage: intake}
            exp_annotations: {summary: "intake is falling behind"}
  - name: a backlog drains
    interval: 1m
    input_series:
      - {series: 'wattpool_lag_messages{stage="intake"}', values: 90000-500x30}
    alert_rule_test:
      - {alertname: WattpoolLagGrowing, eval_time: 30m, exp_alerts: []}

  - name: errors go on
    interval: 1m
    input_series:
      - {series: 'wattpool_reopened_total{stage="intake"}', values: 0+1x20}
    alert_rule_test:
      - alertname: WattpoolPartitionsReopening
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, stage: intake}
            exp_annotations: {summary: "Kafka errors keep closing partitions of intake"}
  - name: the broker restarts once
    interval: 1m
    input_series:
      - {series: 'wattpool_reopened_total{stage="intake"}', values: 0x3 40x17}
    alert_rule_test:
      - {alertname: WattpoolPartitionsReopening, eval_time: 20m, exp_alerts: []}

  - name: the meters fall silent
    interval: 1m
    input_series:
      - {series: 'wattpool_readings_total{stage="intake"}', values: 0 12x150}
    alert_rule_test:
      - alertname: WattpoolNoReadings
        eval_time: 150m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No reading has arrived for two hours"}
  - name: the meters report hourly
    interval: 1m
    input_series:
      - {series: 'wattpool_readings_total{stage="intake"}', values: 0x59 12x59 24x59}
    alert_rule_test:
      - {alertname: WattpoolNoReadings, eval_time: 150m, exp_alerts: []}

  - name: intervals are three hours old
    interval: 1m
    input_series:
      - {series: 'wattpool_event_delay_seconds_sum{stage="settlement"}', values: 0+10800x100}
      - {series: 'wattpool_event_delay_seconds_count{stage="settlement"}', values: 0+1x100}
    alert_rule_test:
      - alertname: WattpoolBillsLate
        eval_time: 100m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Intervals are settled over two hours after they end"}
  - name: intervals are a minute old
    interval: 1m
    input_series:
      - {series: 'wattpool_event_delay_seconds_sum{stage="settlement"}', values: 0+60x100}
      - {series: 'wattpool_event_delay_seconds_count{stage="settlement"}', values: 0+1x100}
    alert_rule_test:
      - {alertname: WattpoolBillsLate, eval_time: 100m, exp_alerts: []}

  - name: one meter in five is silent
    interval: 1m
    input_series:
      - {series: 'wattpool_closed_readings_total{quality="estimated"}', values: 0+20x40}
      - {series: 'wattpool_closed_readings_total{quality="actual"}', values: 0+80x40}
    alert_rule_test:
      - alertname: WattpoolManyEstimated
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Over 10 % of readings are estimated"}
  - name: one meter in twenty is silent
    interval: 1m
    input_series:
      - {series: 'wattpool_closed_readings_total{quality="estimated"}', values: 0+5x40}
      - {series: 'wattpool_closed_readings_total{quality="actual"}', values: 0+95x40}
    alert_rule_test:
      - {alertname: WattpoolManyEstimated, eval_time: 40m, exp_alerts: []}

  - name: one in twenty is rejected
    interval: 1m
    input_series:
      - {series: 'wattpool_rejected_total{code="not_json"}', values: 0+50x20}
      - {series: 'wattpool_readings_total{stage="intake"}', values: 0+1000x20}
    alert_rule_test:
      - alertname: WattpoolManyRejected
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "There is more than one rejection in 100 readings"}
  - name: nothing is even readable
    interval: 1m
    input_series:
      - {series: 'wattpool_rejected_total{code="not_json"}', values: 0+5x20}
      - {series: 'wattpool_readings_total{stage="intake"}', values: 0+0x20}
    alert_rule_test:
      - alertname: WattpoolManyRejected
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "There is more than one rejection in 100 readings"}
  - name: one in a thousand is rejected
    interval: 1m
    input_series:
      - {series: 'wattpool_rejected_total{code="not_json"}', values: 0+1x20}
      - {series: 'wattpool_readings_total{stage="intake"}', values: 0+1000x20}
    alert_rule_test:
      - {alertname: WattpoolManyRejected, eval_time: 20m, exp_alerts: []}

  - name: an hour takes 45 s to form
    interval: 1m
    input_series:
      - {series: 'wattpool_formation_seconds_sum', values: 0+45x20}
      - {series: 'wattpool_formation_seconds_count', values: 0+1x20}
    alert_rule_test:
      - alertname: WattpoolFormationSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Forming an hour takes over 30 s"}
  - name: an hour takes 2 s to form
    interval: 1m
    input_series:
      - {series: 'wattpool_formation_seconds_sum', values: 0+2x20}
      - {series: 'wattpool_formation_seconds_count', values: 0+1x20}
    alert_rule_test:
      - {alertname: WattpoolFormationSlow, eval_time: 20m, exp_alerts: []}

  - name: a community is set aside, and later resumed
    interval: 1m
    input_series:
      - {series: 'wattpool_set_aside_communities{stage="dispatch"}', values: 0 1 1 0x5}
    alert_rule_test:
      - alertname: WattpoolCommunitySetAside
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, stage: dispatch}
            exp_annotations: {summary: "dispatch has set a community aside"}
      - {alertname: WattpoolCommunitySetAside, eval_time: 5m, exp_alerts: []}

  - name: a slow event ends
    interval: 1m
    input_series:
      - {series: 'wattpool_longest_event_seconds{instance="a"}', values: 0 30 90 0x5}
    alert_rule_test:
      - alertname: WattpoolEventSlow
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "One community's event has been running for over a minute"}
      - {alertname: WattpoolEventSlow, eval_time: 5m, exp_alerts: []}

  - name: one community waits for long, and another for a moment (meters)
    interval: 1m
    input_series:
      - {series: 'wattpool_community_trouble{community="elm",cause="meters"}', values: 1x16 stale}
      - {series: 'wattpool_community_trouble{community="oak",cause="meters"}', values: 1 stale}
    alert_rule_test:
      - alertname: WattpoolCommunityLacksMeters
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, community: elm, cause: meters}
            exp_annotations: {summary: "elm is not billed, as half or more of its meters are silent"}
      - {alertname: WattpoolCommunityLacksMeters, eval_time: 18m, exp_alerts: []}

  - name: one community waits for long, and another for a moment (price)
    interval: 1m
    input_series:
      - {series: 'wattpool_community_trouble{community="elm",cause="price"}', values: 1x16 stale}
      - {series: 'wattpool_community_trouble{community="oak",cause="price"}', values: 1 stale}
    alert_rule_test:
      - alertname: WattpoolCommunityLacksPrice
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, community: elm, cause: price}
            exp_annotations: {summary: "elm is not billed, as a price is missing"}
      - {alertname: WattpoolCommunityLacksPrice, eval_time: 18m, exp_alerts: []}

  - name: one community waits for long, and another for a moment (readings)
    interval: 1m
    input_series:
      - {series: 'wattpool_community_trouble{community="elm",cause="readings"}', values: 1x16 stale}
      - {series: 'wattpool_community_trouble{community="oak",cause="readings"}', values: 1 stale}
    alert_rule_test:
      - alertname: WattpoolCommunityLacksReadings
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, community: elm, cause: readings}
            exp_annotations: {summary: "elm is not billed, as its readings are overdue"}
      - {alertname: WattpoolCommunityLacksReadings, eval_time: 18m, exp_alerts: []}

  - name: one community waits for long, and another for a moment (configuration, members)
    interval: 1m
    input_series:
      - {series: 'wattpool_community_trouble{community="elm",cause="configuration"}', values: 1x16 stale}
      - {series: 'wattpool_community_trouble{community="elm",cause="members"}', values: 1x16 stale}
      - {series: 'wattpool_community_trouble{community="oak",cause="configuration"}', values: 1 stale}
    alert_rule_test:
      - alertname: WattpoolCommunityLacksTerms
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, community: elm, cause: configuration}
            exp_annotations: {summary: "elm is not billed, as it has no usable configuration"}
          - exp_labels: {severity: warning, community: elm, cause: members}
            exp_annotations: {summary: "elm is not billed, as it has no usable configuration"}
      - {alertname: WattpoolCommunityLacksTerms, eval_time: 18m, exp_alerts: []}

  - name: one community waits for long, and another for a moment (first_readings)
    interval: 1m
    input_series:
      - {series: 'wattpool_community_trouble{community="elm",cause="first_readings"}', values: 1x181 stale}
      - {series: 'wattpool_community_trouble{community="oak",cause="first_readings"}', values: 1 stale}
    alert_rule_test:
      - alertname: WattpoolCommunityNeverBilled
        eval_time: 181m
        exp_alerts:
          - exp_labels: {severity: warning, community: elm, cause: first_readings}
            exp_annotations: {summary: "elm is configured, and has never been billed"}
      - {alertname: WattpoolCommunityNeverBilled, eval_time: 183m, exp_alerts: []}

  - name: one community waits for long, and another for a moment (end_of_delivery)
    interval: 1m
    input_series:
      - {series: 'wattpool_community_trouble{community="elm",cause="end_of_delivery"}', values: 1x61 stale}
      - {series: 'wattpool_community_trouble{community="oak",cause="end_of_delivery"}', values: 1 stale}
    alert_rule_test:
      - alertname: WattpoolCommunityDeliveryUnfinished
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: warning, community: elm, cause: end_of_delivery}
            exp_annotations: {summary: "elm waits for the end of a delivery"}
      - {alertname: WattpoolCommunityDeliveryUnfinished, eval_time: 63m, exp_alerts: []}

  - name: one community waits for long, and another for a moment (restatement, delivery, schedule, backlog)
    interval: 1m
    input_series:
      - {series: 'wattpool_community_trouble{community="elm",cause="restatement"}', values: 1x31 stale}
      - {series: 'wattpool_community_trouble{community="elm",cause="delivery"}', values: 1x31 stale}
      - {series: 'wattpool_community_trouble{community="elm",cause="schedule"}', values: 1x31 stale}
      - {series: 'wattpool_community_trouble{community="elm",cause="backlog"}', values: 1x31 stale}
      - {series: 'wattpool_community_trouble{community="oak",cause="restatement"}', values: 1 stale}
    alert_rule_test:
      - alertname: WattpoolCommunityBehind
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, community: elm, cause: restatement}
            exp_annotations: {summary: "elm has had long work under way for half an hour"}
          - exp_labels: {severity: warning, community: elm, cause: delivery}
            exp_annotations: {summary: "elm has had long work under way for half an hour"}
          - exp_labels: {severity: warning, community: elm, cause: schedule}
            exp_annotations: {summary: "elm has had long work under way for half an hour"}
          - exp_labels: {severity: warning, community: elm, cause: backlog}
            exp_annotations: {summary: "elm has had long work under way for half an hour"}
      - {alertname: WattpoolCommunityBehind, eval_time: 33m, exp_alerts: []}

  - name: one community waits for long, and another for a moment (set_aside, slow_event)
    interval: 1m
    input_series:
      - {series: 'wattpool_community_trouble{community="elm",cause="set_aside"}', values: 1x2 stale}
      - {series: 'wattpool_community_trouble{community="elm",cause="slow_event"}', values: 1x2 stale}
      - {series: 'wattpool_community_trouble{community="oak",cause="set_aside"}', values: 1 stale}
    alert_rule_test:
      - alertname: WattpoolCommunityHeldUp
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, community: elm, cause: set_aside}
            exp_annotations: {summary: "elm is held up by an event of its own"}
          - exp_labels: {severity: warning, community: elm, cause: slow_event}
            exp_annotations: {summary: "elm is held up by an event of its own"}
      - {alertname: WattpoolCommunityHeldUp, eval_time: 4m, exp_alerts: []}

  - name: one community waits for long, and another for a moment (silent_meters)
    interval: 1m
    input_series:
      - {series: 'wattpool_community_trouble{community="elm",cause="silent_meters"}', values: 1x361 stale}
      - {series: 'wattpool_community_trouble{community="oak",cause="silent_meters"}', values: 1 stale}
    alert_rule_test:
      - alertname: WattpoolCommunityEstimated
        eval_time: 361m
        exp_alerts:
          - exp_labels: {severity: warning, community: elm, cause: silent_meters}
            exp_annotations: {summary: "elm is billed on estimates for its silent meters"}
      - {alertname: WattpoolCommunityEstimated, eval_time: 363m, exp_alerts: []}

  - name: more communities lack a price than are named
    interval: 1m
    input_series:
      - {series: 'wattpool_troubled_communities{cause="price"}', values: 21x31 20x5}
    alert_rule_test:
      - alertname: WattpoolManyCommunitiesInTrouble
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, cause: price}
            exp_annotations: {summary: "More communities have the cause price than the metrics name"}
      - {alertname: WattpoolManyCommunitiesInTrouble, eval_time: 35m, exp_alerts: []}
