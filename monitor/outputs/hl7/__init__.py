"""Alarms and values as HL7 v2 messages over MLLP, modelled on IHE PCD-04 and PCD-01."""
