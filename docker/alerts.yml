# Prometheus alert rules, for a scrape job named "sinclair".
groups:
  - name: sinclair
    rules:
      - alert: SinclairDown
        expr: up{job="sinclair"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"
      - alert: SinclairAlarm
        expr: sinclair_alarm == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.radar }} has a standing alarm: {{ $labels.kind }}"
      - alert: SinclairDegraded
        expr: sinclair_degraded == 1 unless on (instance, radar) sinclair_alarm
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.radar }} has lost its source or its recording"
      - alert: SinclairLosingFrames
        expr: >-
          increase(sinclair_frames_lost_total[5m]) > 0
          or increase(sinclair_frames_overrun_total[5m]) > 0
          or delta(sinclair_recording_dropped[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.radar }} is losing frames"
      - alert: SinclairFaults
        expr: increase(sinclair_faults_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.radar }} has faults; its events name them"
      - alert: SinclairClipping
        expr: increase(sinclair_frames_clipped_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.radar }} keeps clipping"
      - alert: SinclairBadTime
        expr: increase(sinclair_frames_bad_time_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.radar }} has wrong time stamps"
      - alert: SinclairCalibrationDoubtful
        expr: sinclair_calibration_doubtful == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.radar }} has a calibration past a threshold"
