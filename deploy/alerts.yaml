# Example alerts for Prometheus. Set the thresholds for latency and refusals to suit your service.
groups:
  - name: eropsar
    rules:
      - alert: EropsarNoMajority
        # The second half keeps it firing for an hour after the last replica has stopped answering scrapes.
        expr: >
          max by (group) (eropsar_ready) == 0
          or (max by (group) (max_over_time(eropsar_ready[1h])) unless max by (group) (eropsar_ready))
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "No replica of {{ $labels.group }} is serving" }

      - alert: EropsarReplicaMissing
        expr: (sum by (group) (eropsar_ready) > 0) < max by (group) (eropsar_voters)
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.group }} runs on {{ $value }} replicas, and survives fewer failures" }

      - alert: EropsarReplicaLagging
        expr: eropsar_gep - eropsar_lep > 1000
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.replica }} of {{ $labels.group }} executes too slowly to keep up" }

      - alert: EropsarExecutorStuck
        expr: eropsar_execution_lag_seconds > 30
        for: 1m
        labels: { severity: critical }
        annotations:
          { summary: "{{ $labels.replica }} of {{ $labels.group }} does not finish work that the others have" }

      - alert: EropsarCoordinatorFlapping
        expr: max by (group) (changes(eropsar_round[10m])) > 5
        labels: { severity: warning }
        annotations:
          { summary: "{{ $labels.group }} keeps changing coordinator; check the disks and detector.timeoutMs" }

      - alert: EropsarUrgentCallsRefused
        expr: sum by (group) (rate(eropsar_refusals_total{priority=~"[12]"}[5m])) > 0.1
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.group }} refuses calls of priority 1 or 2" }

      - alert: EropsarUrgentCallsSlow
        expr: >
          histogram_quantile(0.99,
          sum by (group, le) (rate(eropsar_call_duration_seconds_bucket{priority="1"}[5m]))) > 0.25
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "One in a hundred priority 1 calls to {{ $labels.group }} takes over 250 ms" }

      - alert: EropsarQueueNearlyFull
        expr: >
          sum by (group, replica) (eropsar_queue_requests)
          > 0.8 * max by (group, replica) (eropsar_queue_limit_requests)
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.group }} is about to shed its least urgent calls" }

      - alert: EropsarDivergence
        expr: >
          sum by (group) (increase(eropsar_repairs_total{reason="diverged"}[1h])) > 0
          or sum by (group) (increase(eropsar_disagreements_total[1h])) > 0
        labels: { severity: critical }
        annotations: { summary: "Replicas of {{ $labels.group }} computed different results; see their logs" }
