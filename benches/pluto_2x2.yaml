# Simulated. Three Plutos with both channels enabled, in an empty office.
# `testbed init sim` writes a file that explains every setting.

nodes:
  source:
    tx_gain_db: -10   # a power limit of -18 dBm
  relay:
    tx_gain_db: -10

sim:
  profile: pluto
  antennas: 2
  noise_dbm: -100
  gain_sr_db: -55
  gain_rd_db: -55
  gain_sd_db: -85
  gain_rr_db: -30
  room:
    delay_spread_ns: 30
