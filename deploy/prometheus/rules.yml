groups:
  - name: rtse
    rules:
      - alert: RtseDown
        expr: up{job="rtse"} == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The daemon does not answer"}
      - alert: RtseSiteDown
        expr: rtse_site_up == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The site is not running; see the log"}
      - alert: RtseFilesRefused
        expr: rtse_site_files_ok == 0
        labels: {severity: warning}
        annotations: {summary: "The site's files were refused; see the log"}
      - alert: RtseBrokerLost
        expr: rtse_mqtt_connected == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "No connection to the MQTT broker"}
      - alert: RtseBrokerRefuses
        expr: increase(rtse_mqtt_failures_total{cause=~"credentials|tls|acl"}[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "The broker refuses the password, the certificate or a topic"}
      - alert: RtseEstimateStale
        expr: rtse_estimate_age_seconds > 60
        labels: {severity: critical}
        annotations: {summary: "No estimate for a minute"}
      - alert: RtseNoState
        expr: rtse_alarms_active{type=~"unobservable|diverged"} > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Some or all voltages are unknown"}
      - alert: RtseVoltageLimit
        expr: rtse_alarms_active{type=~"voltage_.*"} > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "A voltage is beyond its limit"}
      - alert: RtseBadData
        expr: rtse_alarms_active{type=~"chi_square|normalized_residual|gross_error"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Readings disagree with each other"}
      - alert: RtseTopologyError
        expr: rtse_alarms_active{type=~"wrong_.*|inferred_status|topology_conflict"} > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "A switch or tap is not as reported"}
      - alert: RtseModelMismatch
        expr: rtse_alarms_active{type=~"model_mismatch"} > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The model differs from the field; the state's model_errors say where"}
      - alert: RtseTelemetryLost
        expr: rtse_alarms_active{type=~"stale_device|frozen_device|silent_branch|clock_skew|harmonic_readings"} > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "A device is silent, or its clock is wrong"}
      - alert: RtseFramesDropped
        expr: rate(rtse_frames_total{outcome=~"malformed|over_rate|overflow"}[2m]) > 0.1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Frames are malformed, or too many"}
      - alert: RtseOverloaded
        expr: rate(rtse_windows_skipped_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations: {summary: "Windows are being skipped"}
      - alert: RtseInternalError
        expr: >-
          increase(rtse_windows_total{status="error"}[10m]) > 0
          or increase(rtse_site_restarts_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A fault in rtse itself; see the log"}
      - alert: RtseCannotWrite
        expr: increase(rtse_storage_failures_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The disk is full or cannot be written"}
      - alert: RtseMessagesLost
        expr: >-
          increase(rtse_mqtt_dropped_messages_total{queue="event"}[10m]) > 0
          or increase(rtse_event_problems_total{problem="lost"}[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Alarms or events were dropped"}
      - alert: RtseSag
        expr: increase(rtse_events_total[5m]) > 0
        labels: {severity: info}
        annotations: {summary: "A sag, swell or interruption"}
      - alert: RtseHarmonics
        expr: rtse_alarms_active{type=~"ieee519"} > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Voltage distortion is beyond IEEE 519"}
      - alert: RtseLossOfSupply
        expr: rtse_alarms_active{type=~"loss_of_supply"} > 0
        labels: {severity: critical}
        annotations: {summary: "Load has lost its supply"}
      - alert: RtseBranchOverload
        expr: rtse_alarms_active{type=~"overload"} > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "A branch is beyond its rating"}
      - alert: RtseOverrideConflict
        expr: rtse_alarms_active{type=~"override_conflict"} > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The readings contradict a value that an operator has set"}
      - alert: RtseOverrideForgotten
        expr: rtse_commands_in_force{action!="shelve"} > 0
        for: 24h
        labels: {severity: info}
        annotations: {summary: "Points have been excluded or set by hand for a day"}
      - alert: RtseFewUsableWindows
        expr: >-
          sum without (status) (rate(rtse_windows_total{status=~"ok|bad_data"}[5m]))
          < 0.95 * sum without (status) (rate(rtse_windows_total[5m]))
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Under 95% of the windows give a whole state"}
