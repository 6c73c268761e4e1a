# Simulated. Three B210s with 10 m and a wall in each hop, so the relay is limited by its own distortion.
# `testbed init sim` writes a file that explains every setting.

nodes:
  source:
    tx_gain_db: -5   # a power limit of -5 dBm
  relay:
    tx_gain_db: -5

sim:
  profile: usrp
  antennas: 2
  noise_dbm: -95
  gain_sr_db: -72
  gain_rd_db: -72
  gain_sd_db: -100
  gain_rr_db: -35
  room:
    delay_spread_ns: 50
