route:
  receiver: on-call
  group_by: [alertname, underlying]
  group_wait: 10s
  group_interval: 1m
  repeat_interval: 4h
  routes:
    # A riskless trade does not last, so the desk hears at once.
    - matchers: ['alertname=~"VolfeedParity|VolfeedArbitrage"']
      receiver: desk
      group_wait: 0s
    - matchers: ['alertname=~"VolfeedDrift|VolfeedNoteDateUnseen"']
      receiver: desk
    # One must stop trading on the surface while the other mends it.
    - matchers: ['alertname=~"VolfeedStale|VolfeedDegraded"']
      receiver: desk
      continue: true
    - receiver: on-call

inhibit_rules:
  - source_matchers: ['alertname="VolfeedLagging"']
    target_matchers: ['alertname="VolfeedShedding"']
    equal: [underlying]

# Until these are given webhook_configs, pagerduty_configs or the like, nobody is notified: alerts
# show only on Alertmanager's page.
receivers:
  - name: on-call
  - name: desk
