# Simulated. Three stock Plutos on one desk, each with the two antennas that it ships with.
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
  gain_sr_db: -48
  gain_rd_db: -48
  gain_sd_db: -80
  gain_rr_db: -20
  room:
    delay_spread_ns: 15
    rician_k_db: 6
