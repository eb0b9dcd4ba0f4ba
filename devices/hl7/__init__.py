"""HL7 v2 over MLLP: what input and output share, and beds whose monitors send it."""
