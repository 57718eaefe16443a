# promtool test rules rules.test.yml. Each alert must fire for the site `ill`, and not for `well`.
rule_files: [rules.yml]
evaluation_interval: 10s
tests:
  - interval: 10s
    input_series:
      - {series: 'up{job="rtse",site="ill"}', values: 0x40}
      - {series: 'up{job="rtse",site="well"}', values: 1x40}
    alert_rule_test:
      - alertname: RtseDown
        eval_time: 400s
        exp_alerts:
          - exp_labels: {job: rtse, site: ill, severity: critical}
            exp_annotations: {summary: "The daemon does not answer"}
  - interval: 10s
    input_series:
      - {series: 'rtse_site_up{site="ill"}', values: 0x40}
      - {series: 'rtse_site_up{site="well"}', values: 1x40}
    alert_rule_test:
      - alertname: RtseSiteDown
        eval_time: 400s
        exp_alerts:
          - exp_labels: {site: ill, severity: critical}
            exp_annotations: {summary: "The site is not running; see the log"}
  - interval: 10s
    input_series:
      - {series: 'rtse_site_files_ok{site="ill"}', values: 0x40}
      - {series: 'rtse_site_files_ok{site="well"}', values: 1x40}
    alert_rule_test:
      - alertname: RtseFilesRefused
        eval_time: 400s
        exp_alerts:
          - exp_labels: {site: ill, severity: warning}
            exp_annotations: {summary: "The site's files were refused; see the log"}
  - interval: 10s
    input_series:
      - {series: 'rtse_mqtt_connected{site="ill"}', values: 0x40}
      - {series: 'rtse_mqtt_connected{site="well"}', values: 1x40}
    alert_rule_test:
      - alertname: RtseBrokerLost
        eval_time: 400s
        exp_alerts:
          - exp_labels: {site: ill, severity: critical}
            exp_annotations: {summary: "No connection to the MQTT broker"}
  - interval: 10s
    input_series:
      - {series: 'rtse_mqtt_failures_total{cause="acl",site="ill"}', values: 0+1x40}
      - {series: 'rtse_mqtt_failures_total{cause="acl",site="well"}', values: 3x40}
    alert_rule_test:
      - alertname: RtseBrokerRefuses
        eval_time: 400s
        exp_alerts:
          - exp_labels: {cause: acl, site: ill, severity: critical}
            exp_annotations: {summary: "The broker refuses the password, the certificate or a topic"}
  - interval: 10s
    input_series:
      - {series: 'rtse_estimate_age_seconds{site="ill"}', values: 0+10x40}
      - {series: 'rtse_estimate_age_seconds{site="well"}', values: 1x40}
    alert_rule_test:
      - alertname: RtseEstimateStale
        eval_time: 400s
        exp_alerts:
          - exp_labels: {site: ill, severity: critical}
            exp_annotations: {summary: "No estimate for a minute"}
  - interval: 10s
    input_series:
      - {series: 'rtse_alarms_active{type="diverged",site="ill"}', values: 1x40}
      - {series: 'rtse_alarms_active{type="diverged",site="well"}', values: 0x40}
    alert_rule_test:
      - alertname: RtseNoState
        eval_time: 400s
        exp_alerts:
          - exp_labels: {type: diverged, site: ill, severity: critical}
            exp_annotations: {summary: "Some or all voltages are unknown"}
  - interval: 10s
    input_series:
      - {series: 'rtse_alarms_active{type="voltage_low",site="ill"}', values: 2x40}
      - {series: 'rtse_alarms_active{type="voltage_low",site="well"}', values: 0x40}
    alert_rule_test:
      - alertname: RtseVoltageLimit
        eval_time: 400s
        exp_alerts:
          - exp_labels: {type: voltage_low, site: ill, severity: critical}
            exp_annotations: {summary: "A voltage is beyond its limit"}
  - interval: 10s
    input_series:
      - {series: 'rtse_alarms_active{type="gross_error",site="ill"}', values: 1x40}
      - {series: 'rtse_alarms_active{type="gross_error",site="well"}', values: 0x20 1x20}
    alert_rule_test:
      - alertname: RtseBadData
        eval_time: 400s
        exp_alerts:
          - exp_labels: {type: gross_error, site: ill, severity: warning}
            exp_annotations: {summary: "Readings disagree with each other"}
  - interval: 10s
    input_series:
      - {series: 'rtse_alarms_active{type="wrong_status",site="ill"}', values: 1x40}
      - {series: 'rtse_alarms_active{type="wrong_status",site="well"}', values: 0x40}
    alert_rule_test:
      - alertname: RtseTopologyError
        eval_time: 400s
        exp_alerts:
          - exp_labels: {type: wrong_status, site: ill, severity: warning}
            exp_annotations: {summary: "A switch or tap is not as reported"}
  - interval: 10s
    input_series:
      - {series: 'rtse_alarms_active{type="clock_skew",site="ill"}', values: 1x40}
      - {series: 'rtse_alarms_active{type="clock_skew",site="well"}', values: 0x40}
    alert_rule_test:
      - alertname: RtseTelemetryLost
        eval_time: 400s
        exp_alerts:
          - exp_labels: {type: clock_skew, site: ill, severity: warning}
            exp_annotations: {summary: "A device is silent, or its clock is wrong"}
  - interval: 10s
    input_series:
      - {series: 'rtse_frames_total{outcome="over_rate",site="ill"}', values: 0+50x40}
      - {series: 'rtse_frames_total{outcome="over_rate",site="well"}', values: 0x38 1x2}
    alert_rule_test:
      - alertname: RtseFramesDropped
        eval_time: 400s
        exp_alerts:
          - exp_labels: {outcome: over_rate, site: ill, severity: warning}
            exp_annotations: {summary: "Frames are malformed, or too many"}
  - interval: 10s
    input_series:
      - {series: 'rtse_windows_skipped_total{site="ill"}', values: 0+8x40}
      - {series: 'rtse_windows_skipped_total{site="well"}', values: 0x38 8x2}
    alert_rule_test:
      - alertname: RtseOverloaded
        eval_time: 400s
        exp_alerts:
          - exp_labels: {site: ill, severity: warning}
            exp_annotations: {summary: "Windows are being skipped"}
  - interval: 10s
    input_series:
      - {series: 'rtse_site_restarts_total{site="ill"}', values: 0x30 1x10}
      - {series: 'rtse_site_restarts_total{site="well"}', values: 1x40}
    alert_rule_test:
      - alertname: RtseInternalError
        eval_time: 400s
        exp_alerts:
          - exp_labels: {site: ill, severity: warning}
            exp_annotations: {summary: "A fault in rtse itself; see the log"}
  - interval: 10s
    input_series:
      - {series: 'rtse_storage_failures_total{store="recording",site="ill"}', values: 0+20x40}
      - {series: 'rtse_storage_failures_total{store="recording",site="well"}', values: 0x40}
    alert_rule_test:
      - alertname: RtseCannotWrite
        eval_time: 400s
        exp_alerts:
          - exp_labels: {store: recording, site: ill, severity: warning}
            exp_annotations: {summary: "The disk is full or cannot be written"}
  - interval: 10s
    input_series:
      - {series: 'rtse_mqtt_dropped_messages_total{queue="event",site="ill"}', values: 0+1x40}
      - {series: 'rtse_mqtt_dropped_messages_total{queue="event",site="well"}', values: 0x40}
    alert_rule_test:
      - alertname: RtseMessagesLost
        eval_time: 400s
        exp_alerts:
          - exp_labels: {queue: event, site: ill, severity: warning}
            exp_annotations: {summary: "Alarms or events were dropped"}
  - interval: 10s
    input_series:
      - {series: 'rtse_events_total{kind="sag",site="ill"}', values: 0x35 1x5}
      - {series: 'rtse_events_total{kind="sag",site="well"}', values: 1x40}
    alert_rule_test:
      - alertname: RtseSag
        eval_time: 400s
        exp_alerts:
          - exp_labels: {kind: sag, site: ill, severity: info}
            exp_annotations: {summary: "A sag, swell or interruption"}
  - interval: 10s
    input_series:
      - {series: 'rtse_alarms_active{type="ieee519",site="ill"}', values: 1x70}
      - {series: 'rtse_alarms_active{type="ieee519",site="well"}', values: 0x30 1x40}
    alert_rule_test:
      - alertname: RtseHarmonics
        eval_time: 700s
        exp_alerts:
          - exp_labels: {type: ieee519, site: ill, severity: warning}
            exp_annotations: {summary: "Voltage distortion is beyond IEEE 519"}
  - interval: 1m
    input_series:
      - {series: 'rtse_alarms_active{type="model_mismatch",site="ill"}', values: 1x20}
      - {series: 'rtse_alarms_active{type="model_mismatch",site="well"}', values: 0x10 1x10}
    alert_rule_test:
      - alertname: RtseModelMismatch
        eval_time: 20m
        exp_alerts:
          - exp_labels: {type: model_mismatch, site: ill, severity: warning}
            exp_annotations: {summary: "The model differs from the field; the state's model_errors say where"}
  - interval: 10s
    input_series:
      - {series: 'rtse_alarms_active{type="loss_of_supply",site="ill"}', values: 1x40}
      - {series: 'rtse_alarms_active{type="loss_of_supply",site="well"}', values: 0x40}
    alert_rule_test:
      - alertname: RtseLossOfSupply
        eval_time: 400s
        exp_alerts:
          - exp_labels: {type: loss_of_supply, site: ill, severity: critical}
            exp_annotations: {summary: "Load has lost its supply"}
  - interval: 10s
    input_series:
      - {series: 'rtse_alarms_active{type="overload",site="ill"}', values: 1x40}
      - {series: 'rtse_alarms_active{type="overload",site="well"}', values: 0x40}
    alert_rule_test:
      - alertname: RtseBranchOverload
        eval_time: 400s
        exp_alerts:
          - exp_labels: {type: overload, site: ill, severity: critical}
            exp_annotations: {summary: "A branch is beyond its rating"}
  - interval: 10s
    input_series:
      - {series: 'rtse_alarms_active{type="override_conflict",site="ill"}', values: 1x40}
      - {series: 'rtse_alarms_active{type="override_conflict",site="well"}', values: 0x40}
    alert_rule_test:
      - alertname: RtseOverrideConflict
        eval_time: 400s
        exp_alerts:
          - exp_labels: {type: override_conflict, site: ill, severity: critical}
            exp_annotations: {summary: "The readings contradict a value that an operator has set"}
  - interval: 4m
    input_series:
      - {series: 'rtse_commands_in_force{action="exclude",site="ill"}', values: 1x400}
      - {series: 'rtse_commands_in_force{action="exclude",site="well"}', values: 1x300 0x100}
    alert_rule_test:
      - alertname: RtseOverrideForgotten
        eval_time: 25h
        exp_alerts:
          - exp_labels: {action: exclude, site: ill, severity: info}
            exp_annotations: {summary: "Points have been excluded or set by hand for a day"}
  - interval: 10s
    input_series:
      - {series: 'rtse_windows_total{status="ok",site="ill"}', values: 0+9x40}
      - {series: 'rtse_windows_total{status="diverged",site="ill"}', values: 0+1x40}
      - {series: 'rtse_windows_total{status="ok",site="well"}', values: 0+99x40}
      - {series: 'rtse_windows_total{status="diverged",site="well"}', values: 0+1x40}
    alert_rule_test:
      - alertname: RtseFewUsableWindows
        eval_time: 400s
        exp_alerts:
          - exp_labels: {site: ill, severity: warning}
            exp_annotations: {summary: "Under 95% of the windows give a whole state"}
