# Each alert has a section of its name in docs/runbook.md. The thresholds suit a feed of one
# snapshot every five minutes or faster, with the default solve.every_seconds.
groups:
  - name: lsdf-stream
    rules:
      - alert: LsdfDown
        expr: up{job="lsdf-stream"} == 0 or absent(up{job="lsdf-stream"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot scrape lsdf-stream.
          runbook: docs/runbook.md#lsdfdown

      - alert: LsdfBrokerUnreachable
        expr: lsdf_broker_reachable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Kafka."
          runbook: docs/runbook.md#lsdfbrokerunreachable

      - alert: LsdfNotReady
        expr: lsdf_ready == 0 unless lsdf_broker_reachable == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches Kafka, but cannot read, publish or save."
          runbook: docs/runbook.md#lsdfnotready

      - alert: LsdfPublishBacklog
        expr: lsdf_publish_backlog_messages > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has factors or events that Kafka has not confirmed."
          runbook: docs/runbook.md#lsdfpublishbacklog

      # The second half is for a loss that is counted at start, before the first scrape.
      - alert: LsdfMessagesLost
        expr: >-
          increase(lsdf_lost_messages_total[1h]) > 0
          or (lsdf_lost_messages_total > 0 unless lsdf_lost_messages_total offset 1h)
        labels: {severity: warning}
        annotations:
          summary: "Retention removed messages before {{ $labels.instance }} read them."
          runbook: docs/runbook.md#lsdfmessageslost

      - alert: LsdfRecordsDropped
        expr: >-
          increase(lsdf_dropped_records_total[1h]) > 0
          or (lsdf_dropped_records_total > 0 unless lsdf_dropped_records_total offset 1h)
        labels: {severity: warning}
        annotations:
          summary: "Kafka refuses events or dead letters of {{ $labels.instance }}."
          runbook: docs/runbook.md#lsdfrecordsdropped

      - alert: LsdfTopicSettings
        expr: lsdf_topic_warnings > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The settings of a topic of {{ $labels.instance }} put data at risk."
          runbook: docs/runbook.md#lsdftopicsettings

      # The second half is for a service that has no grid at all, and so no series for one.
      - alert: LsdfNoData
        expr: >-
          lsdf_idle_seconds > 900
          or (count by (job) (lsdf_ready) unless count by (job) (lsdf_verdict))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No snapshots are being learned for {{ or $labels.grid \"any grid\" }}."
          runbook: docs/runbook.md#lsdfnodata

      - alert: LsdfFactorsStale
        expr: lsdf_factors_age_seconds > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The factors of {{ $labels.grid }} are more than 15 minutes old."
          runbook: docs/runbook.md#lsdffactorsstale

      - alert: LsdfFactorsUnusable
        expr: sum without (state) (lsdf_verdict{state=~"untrusted|warming_up"}) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }} has no factors that can be trusted."
          runbook: docs/runbook.md#lsdffactorsunusable

      # Meter noise is part of the error, so set the 2 MW above your grid's usual level.
      - alert: LsdfHighError
        expr: >-
          lsdf_flow_error_megawatts{model="lsdf", statistic="mean"} > 2
          or lsdf_flow_error_megawatts{model="lsdf", statistic="mean"}
          > ignoring (model) group_left () (lsdf_flow_error_megawatts{model="ptdf", statistic="mean"} + 0.01)
          or lsdf_flow_error_megawatts{model="lsdf", statistic="mean"} > ignoring (model) group_left ()
          (1.25 * lsdf_flow_error_megawatts{model="hot_start", statistic="mean"} + 0.01)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The factors of {{ $labels.grid }} miss flows by {{ $value | printf \"%.3g\" }} MW on average."
          runbook: docs/runbook.md#lsdfhigherror

      - alert: LsdfConsumerLag
        expr: sum without (partition) (lsdf_partition_lag_messages) > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value }} messages behind."
          runbook: docs/runbook.md#lsdfconsumerlag

      # Resent snapshots are harmless, and single tag readings matter only once snapshots are incomplete.
      # Messages of no known grid have nothing learned beside them.
      - alert: LsdfRejects
        expr: >-
          sum without (reason) (rate(lsdf_snapshots_rejected_total{reason!~"duplicate|.*_reading"}[15m])) > 0
          unless sum without (reason) (rate(lsdf_snapshots_rejected_total{reason!~"duplicate|.*_reading"}[15m]))
          <= 0.05 * rate(lsdf_snapshots_learned_total[15m])
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "Messages for {{ or $labels.grid \"no known grid\" }} keep being rejected."
          runbook: docs/runbook.md#lsdfrejects

      - alert: LsdfCheckpointFailing
        expr: increase(lsdf_checkpoint_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its checkpoints."
          runbook: docs/runbook.md#lsdfcheckpointfailing
