"""From arrivals to signal time, and recordings played at the pace of a device."""
