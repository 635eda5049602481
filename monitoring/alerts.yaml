# Alert rules for Prometheus. docs/metrics.md describes them, and alerts-test.yaml tests each.
# The nodes' scrape job must be called `orderers`, since peers and other programs share some of these names.

groups:
  - name: mir-orderer
    rules:
      - alert: OrdererDown
        expr: up{job="orderers"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus"
          description: Start the node, or mend the route to its operations port.

      - alert: ChannelStuck
        expr: mir_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.channel }} is stuck on {{ $labels.instance }}"
          description: The node's page and /healthz/channels say why.

      # Unlike ChannelStuck, it also fires on an idle channel.
      - alert: NoQuorum
        expr: sum without (consenter) (mir_consenter_reachable) < mir_quorum
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches no quorum of {{ $labels.channel }}"
          description: It reaches {{ $value }} consenters. Its page says why it does not reach the others.

      # It covers other organizations' nodes, which this Prometheus does not scrape.
      - alert: ConsenterUnreachable
        expr: count without (instance) (mir_consenter_reachable == 0)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Consenter {{ $labels.consenter }} of {{ $labels.channel }} is unreachable
          description: It counts among the faulty nodes. Stop no other until it is back.

      # Under load every node is a few blocks behind, so it is the age of a missing block that counts.
      - alert: NodeLags
        expr: ledger_blockchain_height < mir_cluster_height offset 1m
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lags on {{ $labels.channel }}"
          description: It lacks blocks that the others had a minute ago. Check its disk, CPU and links.

      - alert: NodeAbstains
        expr: mir_abstaining == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} casts no votes on {{ $labels.channel }}"
          description: It counts among the faulty nodes. Its page says why.

      - alert: ByzantineLeader
        expr: increase(mir_leader_removals_total{reason=~"invalid_batch|equivocation|repeat"}[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: A leader of {{ $labels.channel }} broke the protocol ({{ $labels.reason }})
          description: No correct node does this. The log of {{ $labels.instance }} names it. Treat it as compromised.

      # A restart costs at most one such change.
      - alert: EpochsFlap
        expr: increase(mir_epoch_changes_total{kind="ungracious"}[15m]) > 4
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }} changes its epoch again and again"
          description: Each change pauses the channel. The page of {{ $labels.instance }} has the reasons.

      - alert: OrderingSlow
        expr: histogram_quantile(0.5, rate(mir_commit_latency_seconds_bucket[5m])) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.channel }} takes over 5 s to order at {{ $labels.instance }}"
          description: The load is above the capacity, or a node holds the others up.

      - alert: DiskSlow
        expr: >-
          rate(ledger_blockstorage_commit_time_sum{job="orderers"}[5m])
          / rate(ledger_blockstorage_commit_time_count[5m]) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.instance }} syncs slowly
          description: A write of {{ $labels.channel }} takes {{ $value | humanizeDuration }}, and a transaction waits for several.

      - alert: AcknowledgedRequestsInvalidated
        expr: increase(mir_invalidated_requests_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: A config of {{ $labels.channel }} has voided acknowledged transactions
          description: They will be in no block. The log of {{ $labels.instance }} says why.

      - alert: CertificateExpiring
        expr: mir_certificate_expiry_days < 30 >= 7
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 30 days
          description: Renew it.

      - alert: CertificateAlmostExpired
        expr: mir_certificate_expiry_days < 7
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.certificate }} certificate of {{ $labels.instance }} has under 7 days left
          description: Renew it. The node does not start with an expired one.

      - alert: OpenFilesNearLimit
        expr: process_open_fds{job="orderers"} / process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit of open files"
          description: Raise the hard limit.

      - alert: ConnectionsRefused
        expr: increase(mir_refused_connections_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses connections"
          description: A port is full. Find the client that opens so many.
