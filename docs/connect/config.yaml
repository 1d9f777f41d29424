kafka:
  bootstrap_servers: localhost:9092
solve:
  every_seconds: 10
grids:
  north:
    network: branches.csv
tags:
  grid: north
  tag_map: tags.csv
  tag_field: mRID
  time_field: time
  good_quality: [192]
  timezone: Europe/Berlin
  window_seconds: 10
