"""From labels to answers: measurements, the quality of fields, and the report."""
