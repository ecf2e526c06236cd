rule_files: [../../deploy/alerts.yaml]
tests:
  - name: each group has one trouble, and "well" has none
    interval: 1m
    input_series:
      - { series: 'eropsar_ready{group="well",replica="a"}', values: 1x20 }
      - { series: 'eropsar_voters{group="well",replica="a"}', values: 1x20 }
      - { series: 'eropsar_round{group="well",replica="a"}', values: 1x15 18x5 }
      - { series: 'eropsar_refusals_total{group="well",priority="9"}', values: 0+600x20 }
      - { series: 'eropsar_repairs_total{group="well",reason="behind"}', values: 0x10 1x10 }
      - { series: 'eropsar_ready{group="alone",replica="a"}', values: 0x20 }
      - { series: 'eropsar_voters{group="alone",replica="a"}', values: 3x20 }
      - { series: 'eropsar_ready{group="gone",replica="a"}', values: 1x5 stale }
      - { series: 'eropsar_ready{group="short",replica="a"}', values: 1x20 }
      - { series: 'eropsar_ready{group="short",replica="b"}', values: 1x20 }
      - { series: 'eropsar_voters{group="short",replica="a"}', values: 3x20 }
      - { series: 'eropsar_gep{group="lagging",replica="a"}', values: 0+1000x20 }
      - { series: 'eropsar_lep{group="lagging",replica="a"}', values: 0+500x20 }
      - { series: 'eropsar_execution_lag_seconds{group="well",replica="a"}', values: 0x19 40 }
      - { series: 'eropsar_execution_lag_seconds{group="stuck",replica="a"}', values: 0+60x20 }
      - { series: 'eropsar_round{group="flapping",replica="a"}', values: 1+1x20 }
      - { series: 'eropsar_refusals_total{group="refusing",priority="1"}', values: 0+60x20 }
      - { series: 'eropsar_call_duration_seconds_bucket{group="slow",priority="1",le="0.25"}', values: 0+90x20 }
      - { series: 'eropsar_call_duration_seconds_bucket{group="slow",priority="1",le="1"}', values: 0+100x20 }
      - { series: 'eropsar_call_duration_seconds_bucket{group="slow",priority="1",le="+Inf"}', values: 0+100x20 }
      - { series: 'eropsar_queue_requests{group="full",replica="a",priority="9"}', values: 90x20 }
      - { series: 'eropsar_queue_limit_requests{group="full",replica="a"}', values: 100x20 }
      - { series: 'eropsar_repairs_total{group="split",reason="diverged"}', values: 0x10 1x10 }
    promql_expr_test:
      - expr: count by (alertname, group) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="EropsarNoMajority",group="alone"}', value: 1 }
          - { labels: '{alertname="EropsarNoMajority",group="gone"}', value: 1 }
          - { labels: '{alertname="EropsarReplicaMissing",group="short"}', value: 1 }
          - { labels: '{alertname="EropsarReplicaLagging",group="lagging"}', value: 1 }
          - { labels: '{alertname="EropsarExecutorStuck",group="stuck"}', value: 1 }
          - { labels: '{alertname="EropsarCoordinatorFlapping",group="flapping"}', value: 1 }
          - { labels: '{alertname="EropsarUrgentCallsRefused",group="refusing"}', value: 1 }
          - { labels: '{alertname="EropsarUrgentCallsSlow",group="slow"}', value: 1 }
          - { labels: '{alertname="EropsarQueueNearlyFull",group="full"}', value: 1 }
          - { labels: '{alertname="EropsarDivergence",group="split"}', value: 1 }
