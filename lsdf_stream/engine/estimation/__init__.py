"""From screened snapshots to factor sets with their scores and bounds."""
