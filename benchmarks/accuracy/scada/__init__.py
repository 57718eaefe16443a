"""SCADA as it really arrives: by exception, out of step, late, frozen and silent."""
