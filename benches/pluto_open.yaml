# Simulated. Three stock Plutos with nothing between them, so the direct link is strong.
# `testbed init sim` writes a file that explains every setting.

nodes:
  source:
    tx_gain_db: -10   # a power limit of -18 dBm
  relay:
    tx_gain_db: -10

sim:
  profile: pluto
  antennas: 1
  noise_dbm: -100
  gain_sr_db: -52
  gain_rd_db: -52
  gain_sd_db: -58
  gain_rr_db: -40
  room:
    delay_spread_ns: 30
