# Prometheus alerting rules for tao. Scrape each cluster's nodes as one job, of any name.
groups:
  - name: tao
    rules:
      # The second half needs no history, so it still holds once the first has forgotten the job.
      - alert: TaoClusterDown
        expr: |
          (count by (job) (last_over_time(tao_node_info[1d])) unless count by (job) (tao_node_info))
          or on () absent(tao_node_info)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No node of the cluster can be scraped.

      # Any live node speaks for every shard. One with an old layout may still list a removed shard.
      - alert: TaoShardHasNoLeader
        expr: |
          max by (job, shard) (
            tao_shard_has_leader
            and on (job, instance, worker) (tao_map_version == on (job) group_left max by (job) (tao_map_version))
          ) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Shard {{ $labels.shard }} has no leader, so its writes and misses fail."

      - alert: TaoNodeDown
        expr: |
          max by (job, instance, shard) (last_over_time(tao_node_info[1d]))
          and on (job, instance) up == 0
          and on (job, shard) tao_shard_has_leader
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.instance }} of shard {{ $labels.shard }} cannot be scraped."

      - alert: TaoWorkerDown
        expr: tao_worker_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} of {{ $labels.instance }} is not running. The host's log says why."

      - alert: TaoWorkerKeepsEnding
        expr: increase(tao_worker_restarts_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} of {{ $labels.instance }} keeps being started again."

      - alert: TaoCertificatesRefused
        expr: tao_certificates_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.instance }} cannot use its new certificates. `tao status` says why."

      - alert: TaoDatabaseDown
        expr: min by (job, database) (tao_database_up) == 0
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "A node cannot use database {{ $labels.database }}. `tao status` says why."

      - alert: TaoDatabaseLostCommits
        expr: time() - max by (job, database) (tao_database_lost_commits_timestamp_seconds) < 3600
        labels: {severity: critical}
        annotations:
          summary: "Database {{ $labels.database }} has lost acknowledged writes. Run `tao check --repair`."

      - alert: TaoCacheDiffered
        expr: increase(tao_audit_mismatches_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.instance }} found cached entries that differed from the database."

      - alert: TaoReplicaDown
        expr: min by (job, database, region) (tao_replica_up) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A node cannot use a replica of {{ $labels.database }}. `tao status` says why."

      - alert: TaoReplicaLagging
        expr: max by (job, database, region) (tao_replica_lag_seconds) > 30
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A replica of {{ $labels.database }} is over 30 s behind, or has stopped."

      - alert: TaoCacheUnconfirmed
        expr: tao_cache_unconfirmed == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.instance }} may be serving stale answers."

      - alert: TaoCatalogUnreachable
        expr: tao_catalog_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No failover, move or revocation can reach node {{ $labels.instance }}."

      - alert: TaoCallsFailing
        expr: |
          sum by (job, instance) (
            rate(tao_call_errors_total{code=~"UNAVAILABLE|OUTCOME_UNKNOWN|INTERNAL"}[5m])
          ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Calls keep failing on node {{ $labels.instance }}."

      - alert: TaoOverloaded
        expr: sum by (job, instance) (rate(tao_call_errors_total{code="OVERLOADED"}[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.instance }} sheds load, or a client is over its rate."

      # Not delta: a promotion makes the epoch jump, and is one change.
      - alert: TaoLeadersKeepChanging
        expr: changes(tao_lease_epoch[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The shard of node {{ $labels.instance }} keeps changing its leader."

      - alert: TaoWritesQueued
        expr: tao_queued_writes > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A database cannot keep up with the writes of node {{ $labels.instance }}."

      - alert: TaoTransactionsInDoubt
        expr: tao_transactions_in_doubt > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.instance }} cannot end some transactions, so writes to their rows fail."
