# Every key is shown with its default, so any of them may be left out.
# The variable LSDF_SECTION__KEY overrides a key: LSDF_KAFKA__GROUP_ID, LSDF_STATE_DIR.
# Relative paths start from this file's folder.

kafka:
  bootstrap_servers: localhost:9092    # several: a list, or commas between
  group_id: lsdf-stream                # instances of one group share the grids
  snapshots_topic: lsdf.snapshots
  extra_input_topics: []               # are read as the snapshots topic is
  factors_topic: lsdf.factors
  events_topic: lsdf.events
  dead_letter_topic: lsdf.dead-letters
  partitions: 1                        # of a new snapshots topic: the most instances that can share the work
  replication_factor:                  # of the topics that are created; the broker's default if empty
  timeout_seconds: 10                  # for a connection or a request
  session_timeout_seconds: 15          # a silent instance loses its grids after this
  security_protocol: PLAINTEXT         # or SSL, SASL_SSL, SASL_PLAINTEXT
  sasl_mechanism:                      # PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER
  username:                            # with OAUTHBEARER the client id; the password is then its secret
  password_file:                       # or LSDF_KAFKA__PASSWORD
  oauth_token_url:                     # where the client id and secret get a token,
  oauth_scope:
  oauth_token_file:                    # or a file in which another program keeps one fresh
  oauth_extensions: {}                 # SASL extensions, such as logicalCluster
  tls_ca:                              # PEM; the system's authorities if empty
  tls_certificate:                     # a client certificate, with its key
  tls_key:
  tls_key_password_file:               # or LSDF_KAFKA__TLS_KEY_PASSWORD
  properties: {}                       # passed on to kafka-python: {client.rack: a, compression.type: zstd}

# For Avro in Schema Registry's wire format. JSON in that format needs none of this.
schema_registry:
  url:
  username:
  password_file:                       # or LSDF_SCHEMA_REGISTRY__PASSWORD
  tls_ca:                              # PEM; the system's authorities if empty
  schemas: {}                          # Avro schemas by id, in place of a registry: {7: snapshot.avsc}

solve:
  every_snapshots: 100                 # solve after this many new snapshots,
  every_seconds: 300                   # or after this long, if there are any,
  drift_ratio: 3                       # or when the error grows to this many times its usual level
  forgetting: 1                        # the weight that the past keeps at each snapshot; 1 forgets only on drift
  screening: true                      # keep gross errors and frozen meters out of the sums

topology:
  detect: true                         # false trusts `closed` and `topology` alone
  carry_over: true                     # false starts each new topology from nothing, as the paper does
  remembered: 8                        # past topologies kept for a return, for each grid,
  remembered_bytes: 1073741824         # and the most memory that they may take

# A grid needs no entry: its first snapshots define it.
grids:
#  north:
#    network: north.json               # a file or a CGMES folder: see docs/networks.md
#    method: anchored                  # the default with a network; without one, plain is, but anchored is better
#    monitored_branches: [L1, L7]      # learn these rows only; all if empty
#    outages: [L1, [L7, L8]]           # to screen; a list trips together. Every single outage if empty

screen:
  enabled: true                        # rank each grid's outages in the background
  every_seconds: 5                     # the shortest time between two screens of one grid

# For a topic that carries a message for each tag in place of whole snapshots.
tags:
  grid:                                # the grid's name; setting it turns this input on
  tag_map:                             # a CSV; without one, tags are column names such as flow_from/L1
  tag_field: tag                       # a dotted path reaches into nested JSON; several fields, with commas, are joined by /
  time_field: timestamp                # or a date's and a time's field, with a comma
  value_field: value
  quality_field: quality
  timezone:                            # of times with no zone; UTC if empty
  date_order:                          # day-first, month-first or year-first, for dates such as 01/02/2026; epoch for counts since 1970
  window_seconds: 0                    # 0: readings that share a timestamp make a snapshot
  window_offset_seconds: 0
  grace_seconds: 5                     # how long a window waits for stragglers, in the readings' own time
  hold_seconds: 0                      # how long a value stands in for a tag that sends none
  idle_seconds:                        # silence after which a partition is not waited for; window + grace if empty
  good_quality: []                     # the codes that mean good; the usual words if empty
  accept_substituted: true             # false excludes substituted and manually entered values
  missing_words: []                    # stand for a missing value, besides the usual ones
  max_open_readings: 4000000

# Only where a network file or the tag map does not show it.
files:
  encoding:                            # the code page of a file that is not Unicode, such as cp1252
  decimal:                             # "." or ","

state_dir: state                       # checkpoints; instances may share it
checkpoint_seconds: 60

limits:
  max_message_bytes: 16777216
  max_nesting: 16
  max_buses: 20000
  max_branches: 40000
  max_id_length: 256
  max_grid_length: 128
  max_grids: 500                       # on one instance,
  max_memory_bytes: 17179869184        # and the memory that they may need together

http:
  host: 127.0.0.1
  port: 9464
  token_file:                          # a bearer token; or LSDF_HTTP__TOKEN
  tls_certificate:
  tls_key:

logging:
  level: info                          # debug, info, warning or error
  format: text                         # or json
