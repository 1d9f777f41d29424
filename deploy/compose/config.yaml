kafka:
  bootstrap_servers: kafka:19092
grids:
  case118:
    network: /data/case118.json
