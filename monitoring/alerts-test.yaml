# promtool test rules monitoring/alerts-test.yaml
# A check without `exp_alerts` demands silence.

rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a node that stays down alerts, and a restart or another job does not
    interval: 1m
    input_series:
      - {series: 'up{job="orderers",instance="n1"}', values: 1 0 1 0 0 0}
      - {series: 'up{job="peers",instance="p1"}', values: 0x5}
    alert_rule_test:
      - {alertname: OrdererDown, eval_time: 1m}
      - {alertname: OrdererDown, eval_time: 3m}
      - alertname: OrdererDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: orderers, instance: n1}
            exp_annotations:
              summary: n1 does not answer Prometheus
              description: Start the node, or mend the route to its operations port.

  - name: a channel that stays unhealthy
    interval: 1m
    input_series:
      - {series: 'mir_healthy{instance="n1",channel="demo"}', values: 0 1 1 0 0 0}
    alert_rule_test:
      - {alertname: ChannelStuck, eval_time: 0m}
      - {alertname: ChannelStuck, eval_time: 2m}
      - alertname: ChannelStuck
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: n1, channel: demo}
            exp_annotations:
              summary: demo is stuck on n1
              description: The node's page and /healthz/channels say why.

  - name: three of four are a quorum, and two are not
    interval: 1m
    input_series:
      - {series: 'mir_quorum{instance="n1",channel="demo"}', values: 3x9}
      - {series: 'mir_consenter_reachable{instance="n1",channel="demo",consenter="1"}', values: 1x9}
      - {series: 'mir_consenter_reachable{instance="n1",channel="demo",consenter="2"}', values: 1x9}
      - {series: 'mir_consenter_reachable{instance="n1",channel="demo",consenter="3"}', values: 1x4 0x4}
      - {series: 'mir_consenter_reachable{instance="n1",channel="demo",consenter="4"}', values: 0x9}
    alert_rule_test:
      - {alertname: NoQuorum, eval_time: 4m}
      - alertname: NoQuorum
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, instance: n1, channel: demo}
            exp_annotations:
              summary: n1 reaches no quorum of demo
              description: It reaches 2 consenters. Its page says why it does not reach the others.

  - name: one alert for an unreachable consenter, however many miss it
    interval: 1m
    input_series:
      - {series: 'mir_consenter_reachable{instance="n1",channel="demo",consenter="3"}', values: 1x6}
      - {series: 'mir_consenter_reachable{instance="n1",channel="demo",consenter="4"}', values: 0 0 1 0x3}
      - {series: 'mir_consenter_reachable{instance="n2",channel="demo",consenter="4"}', values: 0 0 1 0x3}
    alert_rule_test:
      - {alertname: ConsenterUnreachable, eval_time: 1m}
      - {alertname: ConsenterUnreachable, eval_time: 4m}
      - alertname: ConsenterUnreachable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, channel: demo, consenter: "4"}
            exp_annotations:
              summary: Consenter 4 of demo is unreachable
              description: It counts among the faulty nodes. Stop no other until it is back.

  - name: a node that falls behind lags, and one that is always a few blocks behind does not
    interval: 1m
    input_series:
      - {series: 'mir_cluster_height{instance="n1",channel="demo"}', values: 1000+1000x9}
      - {series: 'ledger_blockchain_height{instance="n1",channel="demo"}', values: 1000+1000x2 3000x6}
      - {series: 'mir_cluster_height{instance="n2",channel="demo"}', values: 1000+1000x9}
      - {series: 'ledger_blockchain_height{instance="n2",channel="demo"}', values: 950+1000x9}
    alert_rule_test:
      - {alertname: NodeLags, eval_time: 4m}
      - alertname: NodeLags
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1, channel: demo}
            exp_annotations:
              summary: n1 lags on demo
              description: It lacks blocks that the others had a minute ago. Check its disk, CPU and links.

  - name: a node that abstains for long, and not for a config change
    interval: 1m
    input_series:
      - {series: 'mir_abstaining{instance="n1",channel="demo"}', values: 1 0 1x7}
    alert_rule_test:
      - {alertname: NodeAbstains, eval_time: 0m}
      - {alertname: NodeAbstains, eval_time: 6m}
      - alertname: NodeAbstains
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1, channel: demo}
            exp_annotations:
              summary: n1 casts no votes on demo
              description: It counts among the faulty nodes. Its page says why.

  - name: one equivocation is enough, and no number of crashes is
    interval: 1m
    input_series:
      - {series: 'mir_leader_removals_total{instance="n1",channel="demo",reason="equivocation"}', values: 0x4 1x90}
      - {series: 'mir_leader_removals_total{instance="n1",channel="demo",reason="silent"}', values: 0+1x95}
    alert_rule_test:
      - {alertname: ByzantineLeader, eval_time: 4m}
      - {alertname: ByzantineLeader, eval_time: 90m}
      - alertname: ByzantineLeader
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: n1, channel: demo, reason: equivocation}
            exp_annotations:
              summary: A leader of demo broke the protocol (equivocation)
              description: No correct node does this. The log of n1 names it. Treat it as compromised.

  - name: changes that go on, and not planned ones or those of a rolling restart
    interval: 1m
    input_series:
      - {series: 'mir_epoch_changes_total{instance="n1",channel="demo",kind="ungracious"}', values: 0x19 1+1x3 4x19 5+1x9}
      - {series: 'mir_epoch_changes_total{instance="n1",channel="demo",kind="gracious"}', values: 0+100x55}
    alert_rule_test:
      - {alertname: EpochsFlap, eval_time: 25m}
      - alertname: EpochsFlap
        eval_time: 52m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1, channel: demo, kind: ungracious}
            exp_annotations:
              summary: demo changes its epoch again and again
              description: Each change pauses the channel. The page of n1 has the reasons.

  - name: most transactions take over five seconds
    interval: 1m
    input_series:
      - {series: 'mir_commit_latency_seconds_bucket{instance="n1",channel="demo",le="5"}', values: 0+100x15 1510+10x20}
      - {series: 'mir_commit_latency_seconds_bucket{instance="n1",channel="demo",le="10"}', values: 0+100x36}
      - {series: 'mir_commit_latency_seconds_bucket{instance="n1",channel="demo",le="+Inf"}', values: 0+100x36}
    alert_rule_test:
      - {alertname: OrderingSlow, eval_time: 15m}
      - alertname: OrderingSlow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1, channel: demo}
            exp_annotations:
              summary: demo takes over 5 s to order at n1
              description: The load is above the capacity, or a node holds the others up.

  - name: an orderer's slow disk, and not a peer's
    interval: 1m
    input_series:
      - {series: 'ledger_blockstorage_commit_time_count{job="orderers",instance="n1",channel="demo"}', values: 0+60x36}
      - {series: 'ledger_blockstorage_commit_time_sum{job="orderers",instance="n1",channel="demo"}', values: 0+1x15 45+30x20}
      - {series: 'ledger_blockstorage_commit_time_count{job="peers",instance="p1",channel="demo"}', values: 0+60x36}
      - {series: 'ledger_blockstorage_commit_time_sum{job="peers",instance="p1",channel="demo"}', values: 0+60x36}
    alert_rule_test:
      - {alertname: DiskSlow, eval_time: 15m}
      - alertname: DiskSlow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: orderers, instance: n1, channel: demo}
            exp_annotations:
              summary: The disk of n1 syncs slowly
              description: A write of demo takes 500ms, and a transaction waits for several.

  - name: a config voids a request
    interval: 1m
    input_series:
      - {series: 'mir_invalidated_requests_total{instance="n1",channel="demo"}', values: 0 0 0 1 1}
    alert_rule_test:
      - {alertname: AcknowledgedRequestsInvalidated, eval_time: 2m}
      - alertname: AcknowledgedRequestsInvalidated
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1, channel: demo}
            exp_annotations:
              summary: A config of demo has voided acknowledged transactions
              description: They will be in no block. The log of n1 says why.

  - name: a certificate warns from 30 days until it is critical
    interval: 1m
    input_series:
      - {series: 'mir_certificate_expiry_days{instance="n1",certificate="enrollment"}', values: 31 29 6 -1}
    alert_rule_test:
      - {alertname: CertificateExpiring, eval_time: 0m}
      - {alertname: CertificateExpiring, eval_time: 2m}
      - alertname: CertificateExpiring
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1, certificate: enrollment}
            exp_annotations:
              summary: The enrollment certificate of n1 expires within 30 days
              description: Renew it.

  - name: and stays critical once it has expired
    interval: 1m
    input_series:
      - {series: 'mir_certificate_expiry_days{instance="n1",certificate="enrollment"}', values: 31 29 6 -1}
    alert_rule_test:
      - {alertname: CertificateAlmostExpired, eval_time: 1m}
      - alertname: CertificateAlmostExpired
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: n1, certificate: enrollment}
            exp_annotations:
              summary: The enrollment certificate of n1 has under 7 days left
              description: Renew it. The node does not start with an expired one.

  - name: open files near the limit
    interval: 1m
    input_series:
      - {series: 'process_open_fds{job="orderers",instance="n1"}', values: 700x9 900x9}
      - {series: 'process_max_fds{job="orderers",instance="n1"}', values: 1024x19}
    alert_rule_test:
      - {alertname: OpenFilesNearLimit, eval_time: 9m}
      - alertname: OpenFilesNearLimit
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: orderers, instance: n1}
            exp_annotations:
              summary: n1 is near its limit of open files
              description: Raise the hard limit.

  - name: a refused connection, and not a restart
    interval: 1m
    input_series:
      - {series: 'mir_refused_connections_total{instance="n1"}', values: 5 5 0 0 2}
    alert_rule_test:
      - {alertname: ConnectionsRefused, eval_time: 3m}
      - alertname: ConnectionsRefused
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: n1}
            exp_annotations:
              summary: n1 refuses connections
              description: A port is full. Find the client that opens so many.
