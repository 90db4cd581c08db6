# Run with: promtool test rules deploy/prometheus/tests/*.yml
# Each check lists all that fires, so every other instance, site and alert is shown to be quiet.
rule_files:
  - ../alerts.yml
evaluation_interval: 1m

tests:
  - name: refused by the broker, but not for a moment
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_broker_fault{instance="a", kind="publish_refused"}
        values: 0x4 1x20
      - series: streamcast_broker_fault{instance="b", kind="subscription_refused"}
        values: 0x4 1x20
      - series: streamcast_broker_fault{instance="mended", kind="publish_refused"}
        values: 0 1 1 0x20
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="StreamcastPublishRefused", instance="a"}', value: 1 }
          - { labels: '{alertname="StreamcastSubscriptionRefused", instance="b"}', value: 1 }

  - name: a shared client id, but not one eviction
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_broker_fault{instance="a", kind="client_id_shared"}
        values: 0 1x20
      - series: streamcast_broker_fault{instance="once", kind="client_id_shared"}
        values: 0 1 1 1 0x20
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="StreamcastClientIdShared", instance="a"}', value: 1 }

  - name: a lost session, also at the start, but not an old one
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_lost_sessions_total{instance="a"}
        values: 0x99 1x60
      - series: streamcast_lost_sessions_total{instance="restarted"}
        values: _x100 1x60
      - series: process_start_time_seconds{instance="restarted", job="streamcast"}
        values: _x100 6000x60
      - series: streamcast_lost_sessions_total{instance="old"}
        values: 1x160
      - series: process_start_time_seconds{instance="old", job="streamcast"}
        values: 0x160
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 90m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 110m
        exp_samples:
          - { labels: '{alertname="StreamcastSessionLost", instance="a"}', value: 1 }
          - { labels: '{alertname="StreamcastSessionLost", instance="restarted"}', value: 1 }

  - name: a refused reload, but not one that is mended at once
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_last_reload_refused{instance="a"}
        values: 0 1x20
      - series: streamcast_last_reload_refused{instance="mended"}
        values: 0 1 1 0x20
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="StreamcastReloadRefused", instance="a"}', value: 1 }

  - name: a stalled rebuild, but not one that waits its turn
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_rebuild_progress_ratio{instance="a", site="stalled"}
        values: 0+0.01x10 0.1x90
      - series: streamcast_rebuild_progress_ratio{instance="b", site="slow"}
        values: 0+0.001x100
      - series: streamcast_rebuild_progress_ratio{instance="b", site="waiting"}
        values: 0x100
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 90m
        exp_samples:
          - { labels: '{alertname="StreamcastRebuildStalled", instance="a"}', value: 1 }
