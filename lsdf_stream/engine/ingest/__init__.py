"""From blocks with any ids, in any order, to tables of new snapshots."""
