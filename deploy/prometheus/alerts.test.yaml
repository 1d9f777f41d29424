# promtool test rules deploy/prometheus/alerts.test.yaml
rule_files:
  - alerts.yaml

tests:
  - name: a restart is forgiven, and a lasting failure is not
    interval: 1m
    input_series:
      - series: 'up{job="lsdf-stream", instance="a:9464"}'
        values: 1 0 1 1 0x10
    alert_rule_test:
      - alertname: LsdfDown
        eval_time: 2m
        exp_alerts: []
      - alertname: LsdfDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: lsdf-stream, instance: "a:9464"}
            exp_annotations:
              summary: Prometheus cannot scrape lsdf-stream.
              runbook: docs/runbook.md#lsdfdown

  - name: a service that is not scraped at all counts as down
    interval: 1m
    input_series: []
    alert_rule_test:
      - alertname: LsdfDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: lsdf-stream}
            exp_annotations:
              summary: Prometheus cannot scrape lsdf-stream.
              runbook: docs/runbook.md#lsdfdown

  - name: the broker goes away and comes back
    interval: 1m
    input_series:
      - series: 'lsdf_broker_reachable{job="lsdf-stream", instance="a:9464"}'
        values: 1 0x5 1x5
    alert_rule_test:
      - alertname: LsdfBrokerUnreachable
        eval_time: 2m
        exp_alerts: []
      - alertname: LsdfBrokerUnreachable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: lsdf-stream, instance: "a:9464"}
            exp_annotations:
              summary: a:9464 cannot reach Kafka.
              runbook: docs/runbook.md#lsdfbrokerunreachable
      - alertname: LsdfBrokerUnreachable
        eval_time: 9m
        exp_alerts: []

  - name: one of two feeds falls silent, and its factors go stale
    interval: 1m
    input_series:
      - series: 'lsdf_ready{job="lsdf-stream", instance="a:9464"}'
        values: 1x30
      - series: 'lsdf_verdict{job="lsdf-stream", instance="a:9464", grid="north", state="trusted"}'
        values: 1x30
      - series: 'lsdf_idle_seconds{job="lsdf-stream", instance="a:9464", grid="north"}'
        values: 0+60x30
      - series: 'lsdf_idle_seconds{job="lsdf-stream", instance="a:9464", grid="south"}'
        values: 290x30
      - series: 'lsdf_factors_age_seconds{job="lsdf-stream", instance="a:9464", grid="north"}'
        values: 0+60x30
      - series: 'lsdf_factors_age_seconds{job="lsdf-stream", instance="a:9464", grid="south"}'
        values: 590x30
    alert_rule_test:
      - alertname: LsdfNoData
        eval_time: 15m
        exp_alerts: []
      - alertname: LsdfNoData
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, job: lsdf-stream, instance: "a:9464", grid: north}
            exp_annotations:
              summary: No snapshots are being learned for north.
              runbook: docs/runbook.md#lsdfnodata
      - alertname: LsdfFactorsStale
        eval_time: 15m
        exp_alerts: []
      - alertname: LsdfFactorsStale
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: lsdf-stream, instance: "a:9464", grid: north}
            exp_annotations:
              summary: The factors of north are more than 15 minutes old.
              runbook: docs/runbook.md#lsdffactorsstale

  - name: no grid ever appears
    interval: 1m
    input_series:
      - series: 'lsdf_ready{job="lsdf-stream", instance="a:9464"}'
        values: 1x10
    alert_rule_test:
      - alertname: LsdfNoData
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: lsdf-stream}
            exp_annotations:
              summary: No snapshots are being learned for any grid.
              runbook: docs/runbook.md#lsdfnodata

  - name: a withdrawal that turns into a long warm-up is one alert
    interval: 1m
    input_series:
      - series: 'lsdf_verdict{job="lsdf-stream", instance="a:9464", grid="north", state="untrusted"}'
        values: 1x9 0x20
      - series: 'lsdf_verdict{job="lsdf-stream", instance="a:9464", grid="north", state="warming_up"}'
        values: 0x9 1x20
      - series: 'lsdf_verdict{job="lsdf-stream", instance="a:9464", grid="south", state="caution"}'
        values: 1x30
    alert_rule_test:
      - alertname: LsdfFactorsUnusable
        eval_time: 12m
        exp_alerts: []
      - alertname: LsdfFactorsUnusable
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical, job: lsdf-stream, instance: "a:9464", grid: north}
            exp_annotations:
              summary: north has no factors that can be trusted.
              runbook: docs/runbook.md#lsdffactorsunusable

  - name: the error is high outright, or worse than the PTDF's
    interval: 1m
    input_series:
      - series: 'lsdf_flow_error_megawatts{job="lsdf-stream", instance="a:9464", grid="high", model="lsdf", statistic="mean"}'
        values: 3x30
      - series: 'lsdf_flow_error_megawatts{job="lsdf-stream", instance="a:9464", grid="beaten", model="lsdf", statistic="mean"}'
        values: 0.5x30
      - series: 'lsdf_flow_error_megawatts{job="lsdf-stream", instance="a:9464", grid="beaten", model="ptdf", statistic="mean"}'
        values: 0.2x30
      - series: 'lsdf_flow_error_megawatts{job="lsdf-stream", instance="a:9464", grid="good", model="lsdf", statistic="mean"}'
        values: 0.5x30
      - series: 'lsdf_flow_error_megawatts{job="lsdf-stream", instance="a:9464", grid="good", model="ptdf", statistic="mean"}'
        values: 2.8x30
      - series: 'lsdf_flow_error_megawatts{job="lsdf-stream", instance="a:9464", grid="lossless", model="lsdf", statistic="mean"}'
        values: 0.003x30
      - series: 'lsdf_flow_error_megawatts{job="lsdf-stream", instance="a:9464", grid="lossless", model="ptdf", statistic="mean"}'
        values: 0.0002x30
    alert_rule_test:
      - alertname: LsdfHighError
        eval_time: 10m
        exp_alerts: []
      - alertname: LsdfHighError
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: lsdf-stream, instance: "a:9464", grid: high, model: lsdf, statistic: mean}
            exp_annotations:
              summary: The factors of high miss flows by 3 MW on average.
              runbook: docs/runbook.md#lsdfhigherror
          - exp_labels: {severity: warning, job: lsdf-stream, instance: "a:9464", grid: beaten, model: lsdf, statistic: mean}
            exp_annotations:
              summary: The factors of beaten miss flows by 0.5 MW on average.
              runbook: docs/runbook.md#lsdfhigherror

  - name: lag adds up over partitions, and a burst is forgiven
    interval: 1m
    input_series:
      - series: 'lsdf_partition_lag_messages{job="lsdf-stream", instance="a:9464", partition="0"}'
        values: 9000x4 0x9 700x20
      - series: 'lsdf_partition_lag_messages{job="lsdf-stream", instance="a:9464", partition="1"}'
        values: 700x40
    alert_rule_test:
      - alertname: LsdfConsumerLag
        eval_time: 12m
        exp_alerts: []
      - alertname: LsdfConsumerLag
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: lsdf-stream, instance: "a:9464"}
            exp_annotations:
              summary: a:9464 is 1400 messages behind.
              runbook: docs/runbook.md#lsdfconsumerlag

  - name: steady rejects count, but resends, a small share and a single message do not
    interval: 1m
    input_series:
      - series: 'lsdf_snapshots_rejected_total{job="lsdf-stream", instance="a:9464", grid="north", reason="too_old"}'
        values: 0+2x60
      - series: 'lsdf_snapshots_learned_total{job="lsdf-stream", instance="a:9464", grid="north"}'
        values: 0+10x60
      - series: 'lsdf_snapshots_rejected_total{job="lsdf-stream", instance="a:9464", grid="south", reason="duplicate"}'
        values: 0+50x60
      - series: 'lsdf_snapshots_rejected_total{job="lsdf-stream", instance="a:9464", grid="south", reason="too_old"}'
        values: 0+1x60
      - series: 'lsdf_snapshots_rejected_total{job="lsdf-stream", instance="a:9464", grid="south", reason="late_reading"}'
        values: 0+300x60
      - series: 'lsdf_snapshots_learned_total{job="lsdf-stream", instance="a:9464", grid="south"}'
        values: 0+100x60
      - series: 'lsdf_snapshots_rejected_total{job="lsdf-stream", instance="a:9464", grid="west", reason="late"}'
        values: 0x9 1x50
      - series: 'lsdf_snapshots_learned_total{job="lsdf-stream", instance="a:9464", grid="west"}'
        values: 0+0.2x60
      - series: 'lsdf_snapshots_rejected_total{job="lsdf-stream", instance="a:9464", reason="malformed"}'
        values: 0+1x60
    alert_rule_test:
      - alertname: LsdfRejects
        eval_time: 10m
        exp_alerts: []
      - alertname: LsdfRejects
        eval_time: 23m
        exp_alerts:
          - exp_labels: {severity: warning, job: lsdf-stream, instance: "a:9464", grid: north}
            exp_annotations:
              summary: Messages for north keep being rejected.
              runbook: docs/runbook.md#lsdfrejects
          - exp_labels: {severity: warning, job: lsdf-stream, instance: "a:9464"}
            exp_annotations:
              summary: Messages for no known grid keep being rejected.
              runbook: docs/runbook.md#lsdfrejects

  - name: checkpoints fail once, and later keep failing
    interval: 1m
    input_series:
      - series: 'lsdf_checkpoint_failures_total{job="lsdf-stream", instance="a:9464"}'
        values: 0 1x15 2+1x20
    alert_rule_test:
      - alertname: LsdfCheckpointFailing
        eval_time: 13m
        exp_alerts: []
      - alertname: LsdfCheckpointFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: lsdf-stream, instance: "a:9464"}
            exp_annotations:
              summary: a:9464 cannot write its checkpoints.
              runbook: docs/runbook.md#lsdfcheckpointfailing

  - name: a stall fires, and a rebalance or a lost broker does not
    interval: 1m
    input_series:
      - series: 'lsdf_ready{job="lsdf-stream", instance="a:9464"}'
        values: 1 0 1 0x10
      - series: 'lsdf_broker_reachable{job="lsdf-stream", instance="a:9464"}'
        values: 1x13
      - series: 'lsdf_ready{job="lsdf-stream", instance="b:9464"}'
        values: 0x13
      - series: 'lsdf_broker_reachable{job="lsdf-stream", instance="b:9464"}'
        values: 0x13
      - series: 'lsdf_publish_backlog_messages{job="lsdf-stream", instance="a:9464"}'
        values: 0 2 0 3x10
    alert_rule_test:
      - alertname: LsdfNotReady
        eval_time: 6m
        exp_alerts: []
      - alertname: LsdfNotReady
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: lsdf-stream, instance: "a:9464"}
            exp_annotations:
              summary: a:9464 reaches Kafka, but cannot read, publish or save.
              runbook: docs/runbook.md#lsdfnotready
      - alertname: LsdfPublishBacklog
        eval_time: 6m
        exp_alerts: []
      - alertname: LsdfPublishBacklog
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: lsdf-stream, instance: "a:9464"}
            exp_annotations:
              summary: a:9464 has factors or events that Kafka has not confirmed.
              runbook: docs/runbook.md#lsdfpublishbacklog

  - name: a loss fires for an hour, also when it was counted before the first scrape
    interval: 1m
    input_series:
      - series: 'lsdf_lost_messages_total{job="lsdf-stream", instance="a:9464"}'
        values: 30x140
      - series: 'lsdf_dropped_records_total{job="lsdf-stream", instance="a:9464"}'
        values: 0x69 4x70
    alert_rule_test:
      - alertname: LsdfMessagesLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, job: lsdf-stream, instance: "a:9464"}
            exp_annotations:
              summary: Retention removed messages before a:9464 read them.
              runbook: docs/runbook.md#lsdfmessageslost
      - alertname: LsdfMessagesLost
        eval_time: 70m
        exp_alerts: []
      - alertname: LsdfRecordsDropped
        eval_time: 60m
        exp_alerts: []
      - alertname: LsdfRecordsDropped
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning, job: lsdf-stream, instance: "a:9464"}
            exp_annotations:
              summary: Kafka refuses events or dead letters of a:9464.
              runbook: docs/runbook.md#lsdfrecordsdropped
      - alertname: LsdfRecordsDropped
        eval_time: 135m
        exp_alerts: []

  - name: a risky topic fires until it is mended
    interval: 1m
    input_series:
      - series: 'lsdf_topic_warnings{job="lsdf-stream", instance="a:9464"}'
        values: 2x8 0x3
    alert_rule_test:
      - alertname: LsdfTopicSettings
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: lsdf-stream, instance: "a:9464"}
            exp_annotations:
              summary: The settings of a topic of a:9464 put data at risk.
              runbook: docs/runbook.md#lsdftopicsettings
      - alertname: LsdfTopicSettings
        eval_time: 10m
        exp_alerts: []

  - name: the error is clearly worse than hot-start DC's
    interval: 1m
    input_series:
      - series: 'lsdf_flow_error_megawatts{grid="north", model="lsdf", statistic="mean"}'
        values: 0.5x50
      - series: 'lsdf_flow_error_megawatts{grid="north", model="hot_start", statistic="mean"}'
        values: 0.45x20 0.2x30
    alert_rule_test:
      - alertname: LsdfHighError
        eval_time: 20m
        exp_alerts: []
      - alertname: LsdfHighError
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, grid: north, model: lsdf, statistic: mean}
            exp_annotations:
              summary: The factors of north miss flows by 0.5 MW on average.
              runbook: docs/runbook.md#lsdfhigherror
